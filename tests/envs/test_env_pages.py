"""The manual's page for each env, which `docs/tools/env_pages.py` generates from its docstring."""

import re
import runpy

import pytest

from cascade_gym import ENV_IDS
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.specs.envs import env_parameters
from scenes import ROOT

pytest.importorskip("mkdocs")
pytest.importorskip("griffe")
HOOK = runpy.run_path(str(ROOT / "docs/tools/env_pages.py"))


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_page_has_every_section_and_every_argument(env_id):
    page = HOOK["env_page"](env_id)
    headings = re.findall(r"^## (.*)", page, re.MULTILINE)
    assert headings[:6] == [
        "Description",
        "Action Space",
        "Observation Space",
        "Rewards",
        "Episode End",
        "Arguments",
    ]
    arguments = page.split("## Arguments")[1].split("\n## ")[0]
    listed = set(re.findall(r"^- \*\*`(\w+)`", arguments, re.MULTILINE))
    common = set(env_parameters(ClickEnv))
    assert listed | common == set(env_parameters(HOOK["CLASSES"][env_id]))


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_the_overview_links_to_the_source_until_the_site_redirects_it_to_the_page(env_id):
    overview = (ROOT / "docs/environments.md").read_text(encoding="utf-8")
    env_class = HOOK["CLASSES"][env_id]
    source = env_class.__module__.replace(".", "/")
    assert f"[`{env_id}`](../{source}.py#{env_class.__name__})" in overview
    assert f"[`{env_id}`](envs/{env_id}.md)" in HOOK["on_page_markdown"](overview)
