"""Learners for many dense columns whose axes mean nothing, and for text.

``Embeddings`` is a Bayesian ridge regression on groups of terms. Each fold sets each group's prior
variance by four of MacKay's (1992) updates of the marginal likelihood.

- Four bands of principal components: those from the 1st, 7th, 25th and 97th on, up to 512, of at
  most 4,000 distinct rows.
- The graph's 96 smoothest eigenvectors: of the normalised Laplacian of the 15-nearest-neighbour
  graph on at most 1,200 of those rows (Belkin and Niyogi, 2004). An edge that is not mutual counts
  for little. Eigenvector k is scaled by 1/(λₖ + 0.01), which is a Matérn prior (Borovitskiy et
  al., 2021), and each node's vector then to length 1. Any row gets a weighted mean of its five
  nearest nodes'.
- The table: as it is.
- The arms: their own levels, and their products with the table and with 24 components.

The terms use no response, so all rows help to find them. The graph's constants were set on
handwritten digits. Only the embedding's part of the regression becomes a column. A yes/no response
is fitted by least squares, and turned into the log-odds of linear discriminant analysis
(Haggstrom, 1983).

``Text`` hands it an encoder's mean last hidden state, scaled to length 1. Without an encoder, it
hands it 384 singular vectors of the TF-IDF matrix of the 10,000 commonest hashed words and pairs
of words. ``Keywords`` is least squares on up to 40 of the words and pairs, by forward selection.
One enters if its squared z-score exceeds 2 log(their number) (Foster and George, 1994), by the
usual variance and by the sandwich.
"""
