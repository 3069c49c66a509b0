"""The sampler's speed. It prints the same tables on any machine; run it on an idle one.

    python experiments/speed.py [--device cuda] [--sections iteration mixing ...]

Every ratio is between timings of one run. ``iteration`` alternates its contenders and keeps
each one's best time, so that a machine's passing load does not favour any.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import pages
from torch_brs import BRSDR, BRSWarning, Prior, simulate, synthesize
from torch_brs._support.mcmc import effective_size
from torch_brs._support.streams import Stream
from torch_brs.simulation import designs
from torch_brs.synthesis.backends.choice import choose_backend
from torch_brs.synthesis.backends.numba_task import Task
from torch_brs.synthesis.model import Settings, build_model
from torch_brs.synthesis.moves import schedule
from torch_brs.synthesis.state import initial_state

LEARNERS = 3


def seconds(work: Callable[[], Any], device: str = "cpu") -> float:
    began = time.perf_counter()
    work()
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    return time.perf_counter() - began


def synthetic(replicates: int, n: int, family: str, device: str) -> list[torch.Tensor]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((replicates, n, 4))
    mean = x[..., :1] + 0.3 * rng.standard_normal((replicates, n, LEARNERS))
    y = x[..., 0] + 0.5 * np.sin(2 * x[..., 1]) + 0.5 * rng.standard_normal((replicates, n))
    arrays = x, y if family == "gaussian" else 1.0 * (y > 0), mean, 0.02 + 0 * mean
    return [torch.tensor(each, device=device) for each in arrays]


def contender(
    backend: str, family: str, replicates: int, chains: int, moves: bool, threads: int, device: str
) -> Callable[[], float]:
    """A function that times whole, kept iterations, in ns per unit, chain and iteration."""
    n = 1000
    count = 6 if backend == "torch" else 150
    settings = Settings(Prior.paper(), mixing_moves=moves)
    x, y, mean, var = synthetic(replicates, n, family, device)
    streams = [Stream(0).child(r) for r in range(replicates)]
    problem = build_model(x, y, mean, var, y.isfinite(), family, settings, streams).problem
    sampler = choose_backend(backend, [problem])(problem, initial_state(problem, chains))
    cycle = (schedule(settings.prior, moves) * count)[:count]
    pool = ThreadPoolExecutor(threads)
    units = n * replicates * chains * count
    return lambda: 1e9 * seconds(lambda: sampler.start(cycle, True, pool)(), device) / units


def iteration(device: str) -> pd.DataFrame:
    """Nanoseconds per unit, chain and iteration at n = 1,000, J = 3, m = 10."""
    torch.set_num_threads(1)
    fused = "numba" if device == "cpu" else "triton"
    batch = 32 if device == "cpu" else 512
    cases = [
        (fused, family, *shape, moves, 1)
        for shape in ((1, 4), (batch, 1))
        for family in ("gaussian", "bernoulli")
        for moves in (False, True)
    ]
    cases += [(fused, "gaussian", batch, 1, False, 2), ("torch", "gaussian", batch, 1, False, 1)]
    timers = {case: contender(*case, device) for case in cases}
    noise = torch.empty(1000 * batch, 2 * LEARNERS + 3, device=device)
    floor = ("noise floor", "", batch, 1, False, 1)
    timers[floor] = lambda: (
        1e8 * seconds(lambda: [noise.normal_() for _ in range(10)], device) / len(noise)
    )
    best = pd.DataFrame([{case: timer() for case, timer in timers.items()} for _ in range(5)]).min()
    names = ["backend", "family", "replicates", "chains", "mixing_moves", "threads"]
    index = pd.MultiIndex.from_tuples(best.index, names=names)
    return pd.DataFrame({"ns": best.to_numpy(), "floors": best.to_numpy() / best[floor]}, index)


def nuts(device: str) -> pd.DataFrame:
    """Effective draws a second of the median fitted value at n = 200, with one range.

    NUTS gets the same NNGP in its best form: whitened, with the latent predictions integrated out.
    """
    import pyro
    from pyro.distributions import InverseGamma, Normal
    from pyro.infer import MCMC, NUTS

    torch.set_num_threads(1)
    inputs = synthetic(1, 200, "gaussian", "cpu")
    prior = Prior((1, 1), (1, 1), (0.5,), weight_variance=0)
    streams = [Stream(0).child(0)]
    everyone = inputs[1].isfinite()
    problem = build_model(*inputs, everyone, "gaussian", Settings(prior), streams).problem
    graph = problem.graph
    y = problem.response[0]
    a = problem.mean[0]
    b = problem.sd[0] ** 2
    root = torch.zeros(200, 200).scatter_add(1, graph.columns[0], graph.factor[0, ..., 0]).inverse()

    def moments(white: torch.Tensor, tau: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        beta = problem.level_mean + root @ white * tau.sqrt().unsqueeze(-2)
        return (beta * a).sum(-1), (beta**2 * b).sum(-1)

    def model() -> None:
        tau = pyro.sample("tau", InverseGamma(torch.ones(4), 1.0).to_event(1))
        sigma = pyro.sample("sigma", InverseGamma(1.0, 1.0))
        centre, spread = moments(
            pyro.sample("white", Normal(torch.zeros(200, 4), 1).to_event(2)), tau
        )
        pyro.sample("y", Normal(centre, (spread + sigma).sqrt()).to_event(1), obs=y)

    torch.manual_seed(0)
    sampler = MCMC(NUTS(model), 300, 150, disable_progbar=True)
    taken = {"NUTS": seconds(sampler.run)}
    draws = sampler.get_samples()
    centre, spread = moments(draws["white"], draws["tau"])
    share = spread / (spread + draws["sigma"].unsqueeze(-1))
    fitted = {
        "NUTS": torch.normal(centre + share * (y - centre), (spread * (1 - share)).sqrt())[None]
    }

    def gibbs() -> None:
        options = {"prior": prior, "seed": 0, "standardize": False, "keep_draws": True}
        standardised = (inputs[0], (inputs[1] - inputs[1].mean()) / inputs[1].std(correction=0))
        mean = (inputs[2] - inputs[1].mean()) / inputs[1].std(correction=0)
        post = synthesize(
            *standardised,
            mean,
            inputs[3] / inputs[1].var(correction=0),
            draws=1000,
            device=device,
            **options,
        )
        fitted["fused"] = post.fitted_draws[0].cpu()

    gibbs()
    taken["fused"] = seconds(gibbs, device)
    sizes = {
        k: np.median([effective_size(v) for v in f.permute(2, 0, 1).numpy()])
        for k, f in fitted.items()
    }
    table = pd.DataFrame({"seconds": taken, "ess": sizes}).rename_axis("sampler")
    return table.assign(ess_per_second=table.ess / table.seconds)


def mixing(device: str) -> pd.DataFrame:
    """The birth-weight data, 4 chains of the paper's length: the worst of each kind of quantity."""
    from torch_brs.cli.demo import COVARIATES, births

    data = births()
    rows = {}
    arguments = data[COVARIATES], data.bweight, data.mbsmoke_
    BRSDR("paper", warmup=0, draws=10, device=device).fit(*arguments)
    for moves in (False, True):
        fit = BRSDR("paper", mixing_moves=moves, device=device, seed=2026)
        taken = seconds(lambda f=fit: f.fit(*arguments), device)
        table = fit.convergence()
        for kind in ("^ate", "field_variance", "noise_variance", "range"):
            part = table[table.index.str.contains(kind)]
            rows[moves, kind.strip("^")] = {
                "seconds": taken,
                "count": len(part),
                "rhat_over_1.1": int((part.rhat > 1.1).sum()),
                "worst_rhat": part.rhat.max(),
                "median_ess_per_second": part.ess.median() / taken,
                "least_ess_per_second": part.ess.min() / taken,
            }
    return pd.DataFrame(rows).T.rename_axis(["mixing_moves", "quantity"])


def measure(job: dict[str, Any]) -> None:
    """In a process of its own: the seconds, and the peak memory before and after."""

    def run(
        n: int, replicates: int = 0, arms: int = 0, covariates: int = 5, **options: Any
    ) -> None:
        rng = np.random.default_rng(0)
        if replicates:
            simulate("sim1", n, replicates, **options)
        else:
            sample = (
                designs.several_arms(n, rng, arms) if arms else designs.sim2(n, rng, covariates)
            )
            BRSDR(seed=0, **options).fit(*sample[:3])

    def peak() -> float:
        """In GB. Linux's ``ru_maxrss`` would include the parent's peak."""
        if sys.platform != "linux":
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20

    smallest = {"n": 200, "replicates": 1, "arms": 2}
    run(**{name: smallest.get(name, value) for name, value in job.items()})
    if "covariates" in job:  # large data need two more kernels
        run(**job | {"n": 200, "subset": 100})
    before = peak()
    taken = seconds(lambda: run(**job), job["device"])
    print(json.dumps({"seconds": taken, "peak_gb": peak(), "added_gb": peak() - before}))


def apart(jobs: list[dict[str, Any]], device: str) -> pd.DataFrame:
    rows = {}
    for job in jobs:
        command = [sys.executable, __file__, "--measure", json.dumps(job | {"device": device})]
        label = ", ".join(f"{name}={value}" for name, value in job.items())
        rows[label] = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return pd.DataFrame(rows).T.rename_axis("job")


def scale(device: str) -> pd.DataFrame:
    """The paper preset with 5 covariates, whose syntheses see every row. Memory is the host's."""
    paper = {"preset": "paper", "chains": 1, "warmup": 100, "draws": 300}
    return apart([paper | {"n": n} for n in (10_000, 100_000)], device)


def million(device: str) -> pd.DataFrame:
    """One short chain on a million rows, and one four times as long."""
    job = {"preset": "paper", "chains": 1, "n": 1_000_000, "warmup": 0}
    return apart([job | {"draws": draws} for draws in (16, 64)], device).drop(columns="seconds")


def replication(device: str) -> pd.DataFrame:
    """Simulation 1 with all seven methods: the sampler's share of the time, and memory."""
    table = apart([{"n": 200, "replicates": count} for count in (8, 80)], device)
    torch.set_num_threads(1)
    simulate("sim1", 200, 1, device=device)
    # processor time, as the caller's work overlaps the sampler's
    spent = []
    run = Task.run

    def timed(*arguments: Any) -> None:
        began = time.thread_time()
        run(*arguments)
        spent.append(time.thread_time() - began)

    Task.run = timed
    total = simulate("sim1", 1000, 8, device=device).seconds
    Task.run = run
    table.loc["n=1000, replicates=8, one thread", ["seconds", "not_sampling"]] = (
        total,
        1 - sum(spent) / total if spent else np.nan,
    )
    return table


def arms(device: str) -> pd.DataFrame:
    """Default fits of 2,000 rows. Each ratio is to two arms, per arm: at most 1 is proportional."""
    counts = np.array([2, 3, 5, 10])
    table = apart([{"n": 2000, "arms": int(count)} for count in counts], device)
    for name, column in (("time per arm", "seconds"), ("memory per arm", "added_gb")):
        table[name] = table[column] / table[column].iloc[0] / (counts / 2)
    return table


SECTIONS = {
    section.__name__: section
    for section in (iteration, nuts, mixing, scale, million, replication, arms)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    threads = torch.get_num_threads()
    warnings.simplefilter("ignore", BRSWarning)
    if options.measure:
        return measure(options.measure)
    for name in options.sections:
        torch.set_num_threads(threads)
        table = SECTIONS[name](options.device)
        pages.publish(
            f"speed_{name}_{options.device.split(':')[0]}", table, "performance.md", table
        )
        print(
            SECTIONS[name].__doc__.splitlines()[0],
            table.round(2).to_string(),
            "",
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
