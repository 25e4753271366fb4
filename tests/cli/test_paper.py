import json

from tests.builders import pcap, traffic
from tests.needs import ROOT


def test_a_grid_gives_a_table_a_plot_and_json(cli, tmp_path):
    assert "share of right answers" in cli("paper", "zipf", "--quick", "--out", tmp_path).out
    cells = json.loads((tmp_path / "zipf.json").read_text())
    assert max(cell["accuracy"] for cell in cells) > 0.9
    assert (tmp_path / "zipf.png").read_bytes().startswith(b"\x89PNG")


def test_the_network_experiment_runs_on_a_capture(cli, tmp_path, write):
    cli("paper", "--quick", "--capture", ROOT / "sample_pcaps" / "calm.pcap.xz", "--out", tmp_path)
    outcome = json.loads((tmp_path / "network.json").read_text())
    assert len(outcome["rows"]) == 16
    assert all(
        outcome["nearest_distance"] <= row["distance"] < outcome["average_distance"] + 0.03
        for row in outcome["rows"]
    )
    assert (
        "longer capture" in cli("paper", "--capture", write(pcap(traffic())), "--out", tmp_path, status=1).err
    )
