"""Adds to a core's status what only its driver knows, and logs what is amiss."""

from dataclasses import replace

from structlog.stdlib import BoundLogger

from now.config import advice
from now.config.config import Config
from now.core import Core, Status
from now.node.prober import Prober
from transport import Transport

_REMINDER_MS = 10_000
_FAILURES_SHOWN = 3


class Diagnosis:
    """Why dials have failed, and what is wrong with the node's settings or its address."""

    def __init__(
        self, config: Config, core: Core, transport: Transport, prober: Prober, log: BoundLogger
    ) -> None:
        self._config = config
        self._core = core
        self._transport = transport
        self._prober = prober
        self._log = log
        self._advice = advice.of_addresses(config)
        self._has_params = False
        self._logged: set[str] = set()
        self._remind_at: int | None = None

    def status(self) -> Status:
        status = self._core.status()
        waiting_for = status.waiting_for
        if waiting_for and status.state != "left":
            waiting_for = "; ".join([waiting_for, *self._failures()])
        unreachable = filter(None, [self._prober.warning])
        warnings = (*status.warnings, *self._advice, *unreachable)
        return replace(status, waiting_for=waiting_for, warnings=warnings)

    def on_turn(self, now: int) -> None:
        core = self._core
        if not self._has_params and (current := core.lifecycle.current):
            self._has_params = True
            self._advice += advice.of_params(self._config, current.state.params)
        for warning in (*core.obstacles.warnings(), *self._advice):
            if warning not in self._logged:
                self._logged.add(warning)
                self._log.warning("warning", reason=warning)
        if core.ready or core.state == "left":
            self._remind_at = None
        elif self._remind_at is None:
            self._remind_at = now + _REMINDER_MS
        elif now >= self._remind_at:
            self._remind_at, status = now + _REMINDER_MS, self.status()
            event = "not a member yet" if status.state == "joining" else "not ready"
            self._log.warning(event, waiting_for=status.waiting_for)

    def _failures(self) -> list[str]:
        """Addresses that fail alike are named together."""
        by_reason: dict[str, list[str]] = {}
        for address in self._core.obstacles.unheard():
            if reason := self._transport.failure(address):
                by_reason.setdefault(reason, []).append(address)
        return [
            f"at {', '.join(addresses[:_FAILURES_SHOWN])}: {reason}"
            for reason, addresses in list(by_reason.items())[:_FAILURES_SHOWN]
        ]
