from femfg.plots.report.findings import iteration_line

START = {"iteration": 3, "change": 0.25, "seconds": 1.0}


def test_a_fit_shows_its_stage_its_objective_and_its_step():
    line = iteration_line(START | {"objective": 1234.5, "radius": 1.0, "stage": 2})
    assert "stage 2  objective 1234.5  step 2.50e-01" in line


def test_a_continuation_shows_how_far_it_has_come():
    line = iteration_line(START | {"continuation": True, "diffusion": 0.08, "method": "newton"})
    assert "change 2.50e-01  Newton  continuation at ε 0.08" in line
