"""Two weeks of simple synthetic flows, whose rates are known exactly."""

import numpy as np

import netdensest


def tuesdays(folder):
    """Replay 15 days of ten clients, with a backup on each Tuesday. The clocks go back on 2023-10-29."""
    lines, start = ["ts,te,sa,da,sp,dp,pr,ipkt,ibyt"], np.datetime64("2023-10-17T00:00:00")
    for step in range(15 * 72 - 1):
        times = [str(start + np.timedelta64(1200 * each, "s")).replace("T", " ") for each in (step, step + 1)]
        flows = [(f"10.0.0.{host}", "192.0.2.5", 443, 12_000 * host, 500) for host in range(1, 11)]
        flows += [("192.0.2.50", "198.51.100.9", 873, 2_400_000, 1500)] * (step % (7 * 72) in (6, 7, 8))
        for source, target, port, packets, size in flows:
            lines.append(
                ",".join(map(str, [*times, source, target, 50_000, port, "TCP", packets, packets * size]))
            )
    (folder / "flows.csv").write_text("\n".join(lines) + "\n")
    list(netdensest.replay(folder / "flows.csv", state_dir=folder / "state", history=8, window="20m"))
    return folder / "state"
