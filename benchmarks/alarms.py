"""False alarms and faults caught, against PCA's T2 and Q and the Mahalanobis distance.

python -m benchmarks.alarms [FOLDER]

FOLDER holds runs of the Tennessee Eastman plant: tep_normal.csv, any tep_fault*.csv, whose faults
start at row 160, and optionally a second normal run, tep_train.csv. Without it they are skipped.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.covariance import EmpiricalCovariance
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import latentgraph as lg
from benchmarks.common import Records, print_table, start_benchmark, timed

RATE, ONSET, FAULT_ROWS = 0.01, 160, 100
FAULTS = ("stuck sensor", "offset, 1 sd", "offset, 3 sd", "broken dependence", "spikes, 4 sd")
Scorer = Callable[[np.ndarray], np.ndarray]


def scorers(model: lg.SparseGGM, rows: np.ndarray) -> dict[str, Scorer]:
    """The anomaly score of each method, fitted to these rows. PCA keeps 90% of the variance."""
    pca = make_pipeline(StandardScaler(), PCA(0.9, whiten=True)).fit(rows)
    scaler = pca[0]
    covariance = EmpiricalCovariance().fit(scaler.transform(rows))

    def squared_prediction_error(X: np.ndarray) -> np.ndarray:
        return (((pca.inverse_transform(pca.transform(X)) - X) / scaler.scale_) ** 2).sum(axis=1)

    return {
        "anomalies": lambda X: model.anomalies(X)["score"].to_numpy(),
        "T2": lambda X: (pca.transform(X) ** 2).sum(axis=1),
        "Q": squared_prediction_error,
        "Mahalanobis": lambda X: covariance.mahalanobis(scaler.transform(X)),
    }


def thresholds(methods: dict[str, Scorer], normal: list[np.ndarray]) -> dict[str, float]:
    """For each method, the threshold that gives exactly ``RATE`` alarms on unseen normal rows."""
    return {
        name: np.quantile(np.concatenate([score(rows) for rows in normal]), 1 - RATE)
        for name, score in methods.items()
    }


def false_alarms(model: lg.SparseGGM, normal: list[np.ndarray]) -> dict[str, float]:
    """The share of normal rows that raise an alarm, at three nominal rates."""
    return {
        f"at {rate}": pd.concat(model.anomalies(rows, rate)["alarm"] for rows in normal).mean()
        for rate in (0.05, RATE, 0.001)
    }


def with_fault(rows: np.ndarray, fault: str, j: int, sd: float, rng: np.random.Generator):
    """The rows with a fault in column j, and which of them it touches."""
    rows, touched = rows.copy(), slice(None)
    if fault == "stuck sensor":
        rows[:, j] = rows[0, j]
    elif fault == "broken dependence":
        rows[:, j] = np.roll(rows[:, j], len(rows) // 2)
    else:
        touched = slice(None, None, 20) if fault.startswith("spikes") else touched
        rows[touched, j] += rng.choice([-1, 1]) * float(fault.split()[1]) * sd
    return rows, touched


def streams(graph: str, autocorrelation: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """2,000 rows to learn from and 4,000 later ones, of 30 variables.

    The random graph's edges are weak. Neighbours in the chain are correlated at 0.8.
    """
    for seed in range(200, 212):
        if graph == "random":
            rows = lg.simulate.walk_summable("random", 30, random_state=seed).sample(6200)
        else:
            noise = np.random.default_rng(seed).standard_normal((6200, 60))
            rows = lfilter([0.6], [1, -0.8], noise, axis=1)[:, 30:]
        rows = lfilter([1], [1, -autocorrelation], rows, axis=0)[200:]
        yield rows[:2000], rows[2000:]


def simulated() -> None:
    """Print the false alarms on simulated streams, and the share of faulty rows that are caught."""
    rng, rates, caught = np.random.default_rng(200), [], []
    for graph, autocorrelation in (("random", 0), ("chain", 0), ("chain", 0.8)):
        kind = f"{graph}, AR({autocorrelation})" if autocorrelation else graph
        for train, normal in streams(graph, autocorrelation):
            model = lg.SparseGGM().partial_fit(train)
            methods = scorers(model, train)
            threshold = thresholds(methods, [normal])
            rates.append({"rows": kind} | false_alarms(model, [normal]))
            for k, fault in enumerate(FAULTS * 4):
                j, stretch = rng.integers(30), normal[k * FAULT_ROWS : (k + 1) * FAULT_ROWS]
                rows, touched = with_fault(stretch, fault, j, train[:, j].std(), rng)
                found = model.anomalies(rows, RATE)[touched]
                caught.append(
                    {"rows": kind, "fault": fault}
                    | {
                        name: (f(rows)[touched] > threshold[name]).mean()
                        for name, f in methods.items()
                    }
                    | {"own threshold": found["alarm"].mean()}
                    | {"right blame": (found["variable"][found["alarm"]] == j).mean()}
                )
    for records, keys in ((rates, ["rows"]), (caught, ["rows", "fault"])):
        means = pd.DataFrame(records).groupby(keys, sort=False, as_index=False).mean()
        print_table(means.round(4).to_dict("records"))


def speed() -> Records:
    """The seconds to calibrate the threshold, and the rows that are then scored in a second."""
    for p in (20, 20, 100, 1000):  # the first time loads the kernels
        rows = np.random.default_rng(p).standard_normal((5000, p + 1))
        rows = rows[:, 1:] + rows[:, :-1] / 2
        model, start = lg.SparseGGM().partial_fit(rows), time.perf_counter()
        model.anomalies(rows[:1])
        once = time.perf_counter() - start
        seconds = timed(partial(model.anomalies, rows), budget=0.3)[0]
        yield {"columns": p, "threshold, s": once, "rows a second": len(rows) / seconds}


def tennessee_eastman(folder: Path) -> None:
    """Print the false alarms and the detection rates on the Tennessee Eastman runs."""
    runs = {
        path.stem[4:]: pd.read_csv(path).to_numpy() for path in sorted(folder.glob("tep_*.csv"))
    }
    faults = {name: rows for name, rows in runs.items() if name.startswith("fault")}
    normal, before = runs["normal"], [rows[:ONSET] for rows in faults.values()]
    splits = {
        "normal run; rows before the faults": (normal, before),
        "its first half; its second": (normal[:480], [normal[480:]]),
        "its second half; its first": (normal[480:], [normal[:480]]),
        "its first 160 rows; the rest": (normal[:160], [normal[160:]]),
    }
    if "train" in runs:
        splits["normal run; training run"] = normal, [runs["train"]]
        splits["training run; normal run"] = runs["train"], [normal]
    print_table(
        {"learned; scored": name} | false_alarms(lg.SparseGGM().partial_fit(train), unseen)
        for name, (train, unseen) in splits.items()
    )
    model = lg.SparseGGM().partial_fit(normal)
    methods = scorers(model, normal)
    threshold = thresholds(methods, before)
    table = pd.DataFrame(
        {
            run: {name: (f(rows)[ONSET:] > threshold[name]).mean() for name, f in methods.items()}
            | {"own threshold": model.anomalies(rows, RATE)["alarm"][ONSET:].mean()}
            for run, rows in faults.items()
        }
    )
    table = table.assign(mean=table.mean(axis=1)).T.round(3)
    print_table(table.reset_index(names="run").to_dict("records"))


if __name__ == "__main__":
    folders = start_benchmark(__doc__, extra=Path).extra
    simulated()
    print_table(list(speed())[1:])
    if folders:
        tennessee_eastman(folders[0])
    else:
        print("Skipping the plant: give the folder of its files.", file=sys.stderr)
