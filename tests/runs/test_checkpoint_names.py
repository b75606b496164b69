from rpgpd_torch import RPGPD, Constraint
from rpgpd_torch.algorithms.algorithm import TrainingCosts
from rpgpd_torch.runs.checkpoint_names import STATE
from tests.problems import Arms


def test_renaming_an_attribute_changes_one_entry_of_the_table_and_nothing_on_disk(tmp_path, monkeypatch):
    before = RPGPD(Arms, [Constraint("cost", at_most=1)], horizon=2, out=tmp_path).learn(updates=2)
    spent = before._run.costs.total
    monkeypatch.setitem(STATE[TrainingCosts], "total", "renamed")
    monkeypatch.setattr(TrainingCosts, "renamed", 0 * spent, raising=False)
    costs = RPGPD.resume(tmp_path)._run.costs
    assert costs.renamed.equal(spent) and spent.any() and not costs.total.any()
