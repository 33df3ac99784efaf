"""The benchmarks run, and their peers solve the problem that we solve. Nothing here looks at a time."""

import pytest

from benchmarks.__main__ import main
from benchmarks.cold import RIVALS
from benchmarks.problems import corridor
from benchmarks.reference import Reference


@pytest.mark.parametrize("rival", RIVALS, ids=lambda rival: rival.name)
def test_a_peers_answer_passes_the_kkt_check_and_a_spoilt_one_does_not(rival):
    qp = Reference(corridor(20))
    peer = rival(qp)
    peer.solve()
    z, costate, mu = peer.answer()
    assert qp.kkt_error(z, costate, mu) < 1e-4 < qp.kkt_error(z, costate, -mu)


@pytest.mark.slow
def test_quick_mode(tmp_path):
    main(["--quick", "--out", str(tmp_path)])
    text = (tmp_path / "results.md").read_text("utf-8")
    assert text.count("\n## ") == 17 and "failed" not in text
    assert {path.name for path in tmp_path.glob("*.png")} == {"sizes.png", "critical_path.png"}
