"""Controllers: modules from states to inputs that say, for each state, whether their certificates hold."""

from compaware_control.controllers.controller import Controller
from compaware_control.controllers.socp import QPController, SOCPController
from compaware_control.controllers.sontag import SontagController
from compaware_control.decision import Decision

__all__ = ["Controller", "Decision", "QPController", "SOCPController", "SontagController"]
