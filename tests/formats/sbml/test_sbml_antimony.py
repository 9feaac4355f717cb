"""Rules, net rates and events, on models that are short in Antimony."""

import math

import pytest

from pyro_cle import CLE
from pyro_cle.formats.sbml import read_antimony

pytest.importorskip("antimony")
pytestmark = pytest.mark.filterwarnings("error", "ignore:Reaction .* uses up")

VALUES = "\nA = 10; B = 4; kf = 3; kr = 2; K = 5"
STILL = "A => ; 0 * A; A = 10\n"


def load(text):
    return CLE.from_antimony(text, system_size=1)


def rates(model, **options):
    return model.propensities(**options).flatten().tolist()


def amounts(model, times, parameters=None):
    return model.simulate(times, parameters, integrator="gillespie", seed=0)[0, :, 0].tolist()


def test_names_are_the_users_own():
    model = load("J: A -> B; k * A; A = 10; B = 0; k = 1 / 4")
    assert (model.species_names, model.parameter_names) == (["A", "B"], ["k"])
    assert rates(model) == [2.5]


def test_a_species_with_no_value_starts_at_zero_with_a_warning():
    with pytest.warns(UserWarning, match="B has no initial value"):
        assert read_antimony("A -> B; A; A = 1", system_size=1)["species"] == {"A": 1, "B": 0}


def test_function_arguments_hide_the_models_names():
    model = load(
        "function f(A, B) A / B end\nfunction g(x) f(x, 2) end\nA => B; f(A, B) * g(B)" + VALUES
    )
    assert rates(model) == [5]


def test_initial_assignments_follow_their_parameters():
    model = load("A => B; k * A; A = 2 * n; B = A + 1; n = 5; k = B / n")
    assert model.parameter_names == ["n"]
    assert model.simulate([0.0], {"n": 10}, integrator="gillespie").flatten().tolist() == [20, 21]
    assert rates(model, amounts=[1.0, 0.0], parameters={"n": 10}) == pytest.approx([2.1])


def test_an_initial_assignment_reads_a_rule_at_time_zero():
    model = load("A => ; k * A; A = 1; ramp := 2 + time; k = ramp")
    assert rates(model, time=5.0) == [2]


def test_assignment_rules_in_a_compartment():
    text = "compartment c = 2; species A in c, B in c, T in c; T := A + B; A => B; c * T * A"
    model = CLE.from_antimony(text + VALUES, system_size=10)
    assert model.species_names == ["A", "B"]
    assert rates(model) == pytest.approx([10 * 2 * 14 * 10])
    paths = model.simulate([0.0], integrator="gillespie")
    assert model.evaluate("T", paths, [0.0]).item() == pytest.approx(280)


def test_a_growing_compartment_dilutes():
    model = load("compartment c; c := 2 + time; species A in c; A => ; A; A = 6")
    assert rates(model, time=4.0) == [2]


def test_a_reactions_id_is_its_rate():
    assert rates(load("J: A => B; kf * A; => B; J / 2" + VALUES)) == [30, 15]


def test_piecewise_rate():
    model = load("A => B; piecewise(kf, time < K, kr) * A" + VALUES)
    assert (rates(model, time=4.0), rates(model, time=6.0)) == ([30], [20])


def test_piecewise_with_a_gap_is_undefined_there():
    model = load(STILL + "y := piecewise(3, time < 1)")
    values = model.evaluate("y", model.simulate([0, 2], integrator="gillespie"), [0, 2])
    assert values.flatten().tolist() == pytest.approx([3, math.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A -> B; kf * A - kr * B", [30, 8]),
        ("A -> B; -kr * B + kf * A", [30, 8]),
        ("A -> B; -(kr * B - kf * A)", [30, 8]),
        ("A -> B; kf * A + loss * B; loss = -2", [30, 8]),
        ("A -> B; (kr - kf) * (B - A)", [10, 4]),
        ("A -> B; K * (kf * A - kr * B) / (1 + A + B)", [10, 8 / 3]),
        ("A -> B; kf * (A - B) + kr * (A - B)", [50, 20]),
        ("A -> B; kf * A * (1 - B / (A * K))", [30, 2.4]),
        ("A -> B; (1 - share) * (A - B); share = 0.25", [7.5, 3]),
        ("A -> B; kf * A - off * B; off = 0", [30, 0]),
        ("2 A -> B; kf * A * (A - 1) / 2 - kr * B", [135, 8]),
        ("function net(a, b) a - b end\nA -> B; net(kf * A, kr * B)", [30, 8]),
        ("A -> B; K * flux; flux := kf * A - back; back := kr * B", [150, 40]),
        ("A -> B; piecewise(A - B, time > 700 && time < 700.1, 0)", [0, 0]),
        ("A -> B; piecewise(A - B, time < K, A)", [10, 4]),
        ("A -> 2 A; kf * A - kr * A", [30, 20]),
        ("$A -> B; kf * A - kr * B", [30, 8]),
        ("-> B; kf - kr * B", [3, 8]),
    ],
)
def test_net_rates_are_split(text, expected):
    assert rates(load(text + VALUES)) == pytest.approx(expected)


def test_the_backward_reaction_is_named_and_runs_without_the_reactant():
    model = load("J: 2 A -> B; kf * A * (1 - B / (A * K))" + VALUES)
    assert [(r.name, r.equation) for r in model.reactions] == [
        ("J", "2 A -> B"),
        ("J_reverse", "B -> 2 A"),
    ]
    assert rates(model, amounts=[0.0, 5.0]) == pytest.approx([0, 3])


@pytest.mark.parametrize(
    "law", ["kf * A", "A * (A - 1)", "(kf - kr) * A", "A * max(0, K - B)", "A * (1 - exp(-time))"]
)
def test_the_reversible_flag_alone_changes_nothing(law):
    assert len(load(f"A -> B; {law}" + VALUES).reactions) == 1


def test_a_net_rate_marked_irreversible_is_split_too():
    with pytest.warns(UserWarning, match="J is marked irreversible"):
        assert rates(load("J: A => B; kf * A - kr * B" + VALUES)) == [30, 8]


def test_a_one_way_rate_that_can_turn_negative_warns():
    with pytest.warns(UserWarning, match="J has a rate that is negative"):
        assert rates(load("J: => B; kf * (K - B)" + VALUES)) == [3]


def test_growth_at_a_difference_of_constants_warns():
    with pytest.warns(UserWarning, match="J has a difference in its rate"):
        assert rates(load("J: A -> 2 A; (kf - kr) * A" + VALUES)) == [10]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("J: A -> B; ln(A / B)", [math.log(2.5), 0]),
        ("J: A -> B; kr * B - K * kf", [0, 7]),
        ("J: => B; kf * (1 - B)", [0, 9]),
    ],
)
def test_a_rate_that_does_not_split_runs_by_its_sign(text, expected):
    with pytest.warns(UserWarning, match="J does not split.*too little noise"):
        assert rates(load(text + VALUES)) == pytest.approx(expected)


def test_without_noise_a_rate_that_turns_negative_is_integrated_as_written():
    with pytest.warns(UserWarning, match="With noise it is taken as 0"):
        model = load("=> B; 1 - time; B = 4")
    assert model.simulate([3.0], integrator="ode").item() == pytest.approx(4 + 3 - 4.5)


def test_warnings_of_one_kind_are_gathered():
    text = "\n".join(f"J{i}: => X{i}; 5 - X{i}" for i in range(30))
    with pytest.warns(UserWarning, match="The same holds for 29 more") as caught:
        load(text)
    assert len(caught) == 2


def test_doses():
    text = STILL + "at time >= 2: A = A + dose\nat T < time: A = 2 * A\ndose = 5; T = 4"
    assert amounts(load(text), [1, 2, 3, 5]) == [10, 15, 15, 30]
    assert amounts(load(text), [1.5, 3], {"T": 1, "dose": 7}) == [20, 27]


def test_a_dose_in_concentration_at_a_shifted_time():
    text = "compartment c = 2; species A in c\n" + STILL + "at time / 60 - 1 >= 1: A = A + 1"
    assert amounts(CLE.from_antimony(text, system_size=3), [0, 119, 121]) == [60, 60, 66]


def test_a_dose_at_the_start():
    assert amounts(load(STILL + "at time > 0: A = 3"), [1]) == [3]


def test_events_switch_a_parameter():
    model = load("A => ; k * A; A = 1; k = 1\nat time > 4: k = k + 1\nat time > 2: k = 10 * k")
    assert model.parameter_names == ["k_initial"]
    assert [rates(model, time=t)[0] for t in (1.0, 3.0, 5.0)] == [1, 10, 11]


def test_switches_follow_their_times_into_another_order():
    model = load("A => ; k * A; A = 1; k = 1; T = 2\nat time > T: k = 5\nat time > 4: k = 7")
    assert [rates(model, time=t)[0] for t in (1.0, 3.0, 5.0)] == [1, 5, 7]
    assert [rates(model, time=t, parameters={"T": 6})[0] for t in (3.0, 5.0, 7.0)] == [1, 7, 5]


def test_an_event_reads_values_from_before_itself():
    model = load(STILL + "k = 1\nat time >= 1: k = 100, A = A + k\nat time >= 2: A = A + k")
    assert amounts(model, [1.5, 2.5]) == [11, 111]


def test_submodels_are_flattened_and_unread_models_are_named():
    part = "model part()\nA => ; A; A = 1\nend\n"
    assert load(part + "model *whole()\nx: part()\nend").species_names == ["x_A"]
    with pytest.warns(UserWarning, match="not part"):
        load(part + "model *other()\nB => ; B; B = 1\nend")


def chain(line, first):
    return "\n".join([first, *(line.format(i=i + 1, last=i) for i in range(18))]) + "\n"


REFUSALS = {
    "k has no value": STILL + "at time > 1: k = 2",
    "x has no value": STILL + "x' = 1",
    "package 'distrib'": STILL + "k = normal(0, 1)",
    "J has no kinetic law": "J: A -> B;" + VALUES,
    "line 1": "A -> ;;; (",
    "not its path": "models/decay.ant",
    "'import'": 'import /* hidden */ "other.ant"',
    "nested brackets": "k = " + "(" * 200 + "1" + ")" * 200,
    "one statement": "k = " + "1 - " * 10_000 + "1",
    "submodels filled in": chain(
        "model m{i}()\na: m{last}(); b: m{last}()\nend", "model m0()\nk = 1\nend"
    ),
    "function f.* over the limit": chain(
        "function f{i}(x) f{last}(f{last}(x)) end", "function f0(x) x * x end"
    )
    + "A => ; f18(A); A = 1",
    "definition of r.* over the limit": chain("r{i} := sin(r{last}) + r{last}", STILL + "r0 := A"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause(message):
    with pytest.raises(ValueError, match=message):
        read_antimony(REFUSALS[message], system_size=1)


def test_import_in_a_comment_is_harmless():
    assert load("# nuclear import\n" + STILL).species_names == ["A"]
