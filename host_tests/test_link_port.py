"""`open_port` against the real firmware in the emulators, through a pty and a cable that can be damaged."""

import os
import random
import re
import select
import socket
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest
import serial
from boards import BOARDS, avr_on_stdio, build_firmware, integrator, running
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import oscillator, random_counts

from qsdgen.codegen.names import sensor_bits
from qsdgen.errors import InputError
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.link.framing import Decoder, encode
from qsdgen.link.port import ANSWER, HEAD, HELLO, REFERENCE, REFUSED, STEP, open_port

tty = pytest.importorskip("tty", reason="needs pseudo-terminals")
PATIENT = 30.0
"""A timeout that a loaded machine does not reach."""


def intact(data):
    return data


class Cable:
    """Joins a pty to a board. `outward` and `homeward` see, and may change, the bytes on their way."""

    def __init__(self):
        self.outward = self.homeward = intact
        self._near, self._port = os.openpty()
        tty.setraw(self._port)
        self.device = os.ttyname(self._port)
        self._far, self.board_end = socket.socketpair()
        self._plugged = True
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def _carry(self):
        while self._plugged:
            for end in select.select([self._near, self._far], [], [], 0.02)[0]:
                if end == self._near:
                    self._far.sendall(self.outward(os.read(self._near, 4096)))
                else:
                    os.write(self._near, self.homeward(self._far.recv(4096)))

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._thread.join()
            for descriptor in (self._near, self._port, self._far.detach(), self.board_end.detach()):
                os.close(descriptor)

    def power(self, command):
        return running(*command, stdin=self.board_end, stdout=self.board_end)


@pytest.fixture
def cable():
    made = Cable()
    yield made
    made.unplug()


@pytest.fixture(scope="module", params=BOARDS)
def flashed(request, tmp_path_factory):
    """A controller, and the command that starts a board holding it. Two boards get 32-bit counts."""
    target, scratch = request.param, tmp_path_factory.mktemp("pil")
    certified = integrator(wide=target in ("cortex-m4", "avr"))
    image = build_firmware(certified, scratch, target, images=["pil"]) / "pil.elf"
    if target == "avr":
        return certified, avr_on_stdio(image, scratch)
    return certified, (*BOARDS[target].emulator, "-serial", "stdio", "-kernel", image)


@contextmanager
def connected(flashed, cable):
    certified, command = flashed
    with cable.power(command), open_port(certified, cable.device, timeout=PATIENT) as board:
        yield board


def assert_bit_exact(board, certified, steps):
    program, rng = certified.program, random.Random(steps)
    reference = Interpreter(program)
    for k in range(steps):
        if k % 10 == 3:
            setpoints = random_counts(rng, program.references, sensor_bits(program))
            board.set_reference(setpoints)
            reference.set_reference(setpoints)
        sensors = random_counts(rng, program.sensors, sensor_bits(program))
        assert board.step(sensors) == reference.step(sensors)
    assert board.step([0, 0]) == reference.step([0, 0])


def damaging(seed, rate):
    """Drops, flips and inserts bytes."""
    rng = random.Random(seed)

    def damage(data):
        return b"".join(
            rng.choice(
                [b"", bytes([byte ^ 1 << rng.randrange(8)]), bytes([byte, rng.choice(b"\xc0\xdb\x00")])]
            )
            if rng.random() < rate
            else bytes([byte])
            for byte in data
        )

    return damage


def test_a_board_is_bit_exact_on_a_clean_line_and_on_a_damaged_one(flashed, cable):
    with connected(flashed, cable) as board:
        assert_bit_exact(board, flashed[0], 60)
        board.reset()
        cable.outward, cable.homeward, before = damaging(1, 0.01), damaging(2, 0.01), board.retries
        assert_bit_exact(board, flashed[0], 40)
        assert board.retries - before >= 5


def test_a_lost_answer_does_not_step_twice_even_as_the_sequence_wraps(flashed, cable, monkeypatch):
    monkeypatch.setattr(random.SystemRandom, "getrandbits", lambda *_: 2**16 - 4)
    decoder, seen = Decoder(), set()

    def lose_each_first_answer(data):
        repeated = [frame for frame in decoder.feed(data) if frame in seen or seen.add(frame)]
        return b"".join(map(encode, repeated))

    with connected(flashed, cable) as board:
        cable.homeward = lose_each_first_answer
        total = 0
        for _ in range(5):
            total += 10
            assert board.step([10, 0]) == ([15 + total], 0)
        assert board.retries >= 5


def test_another_controller_silence_and_a_restart_are_each_refused(flashed, cable):
    certified, command = flashed
    with cable.power(command) as process:
        wrong = f"another controller.*{certified.program.fingerprint:08X}"
        with pytest.raises(InputError, match=wrong), open_port(oscillator(), cable.device, timeout=PATIENT):
            pass
        with open_port(certified, cable.device, timeout=PATIENT) as board:
            assert board.step([10, 0]) == ([25], 0)
            process.kill()
            process.wait()
            board._timeout = 0.15
            with pytest.raises(InputError, match=r"silent for 0\.15 s"):
                board.step([10, 0])
            with pytest.raises(InputError, match="unknown after a failure"):
                board.step([10, 0])

            board._timeout = PATIENT
            with cable.power(command):
                board.reset()
                assert board.step([10, 0]) == ([25], 0)
            with cable.power(command), pytest.raises(InputError, match="restarted"):
                board.step([10, 0])


def test_the_server_survives_malformed_requests_with_its_state_whole(flashed, cable):
    decoder, answers = Decoder(), []
    with connected(flashed, cable) as board:
        assert board.step([10, 0]) == ([25], 0)
        following, size = (board._sequence + 1) % 2**16, sensor_bits(flashed[0].program) // 4
        refused = [
            HEAD.pack(STEP, following) + b"\1",
            HEAD.pack(REFERENCE, following),
            HEAD.pack(0x33, following),
            HEAD.pack(STEP, following ^ 0x8000) + b"\1" * size,
        ]
        ignored = [b"\3", HEAD.pack(STEP, following) + b"\1" * 300, HEAD.pack(STEP | ANSWER, following)]
        cable.homeward = lambda data: answers.extend(decoder.feed(data)) or b""
        for request in refused:
            count, deadline = len(answers), time.monotonic() + PATIENT
            board._line.write(b"".join(map(encode, [*ignored, request])))
            while sum(frame[0] == REFUSED for frame in answers[count:]) == 0 and time.monotonic() < deadline:
                time.sleep(0.002)
        assert [frame for frame in answers if frame[0] == REFUSED] == [b"\xff" + r[1:3] for r in refused]
        cable.homeward = intact
        assert board.step([10, 0]) == ([35], 0)


@pytest.mark.parametrize("flashed", ["cortex-m0", "cortex-m4", "rv32"], indirect=True)
def test_qemus_own_pty_works(flashed):
    certified, command = flashed
    with running(*(word if word != "stdio" else "pty" for word in command), stdout=subprocess.PIPE) as qemu:
        assert select.select([qemu.stdout], [], [], PATIENT)[0]
        device = re.search(r"/dev/\S+", qemu.stdout.readline().decode())[0]
        with open_port(certified, device, timeout=PATIENT) as board:
            assert_bit_exact(board, certified, 10)


@contextmanager
def scripted(cable, answer):
    """A board that replies to each request with `answer(kind, sequence)`."""
    decoder = Decoder()

    def reply(data):
        for frame in decoder.feed(data):
            cable.board_end.sendall(answer(*HEAD.unpack_from(frame)))
        return b""

    cable.outward = reply
    yield cable.device


def greeting(kind, sequence, version=1):
    identity = bytes([version]) + integrator().program.fingerprint.to_bytes(4, "little")
    return encode(HEAD.pack(kind | ANSWER, sequence) + (identity if kind == HELLO else b"\0"))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda *_: b"", "silent.*`pil` image.*115200 baud"),
        (lambda *_: b"self-test passed\r\n", "bytes but no valid answer"),
        (lambda *head: encode(HEAD.pack(*head)), "bytes but no valid answer"),
        (lambda kind, sequence: greeting(kind, sequence ^ 1), "bytes but no valid answer"),
        (lambda *head: greeting(*head, version=2), "another version"),
        (greeting, "answered a step with 1 bytes"),
    ],
)
def test_a_device_that_is_no_server_is_named(answer, cause, cable):
    timeout = 0.3 if "silent" in cause or "valid" in cause else PATIENT
    with (
        scripted(cable, answer) as device,
        pytest.raises(InputError, match=cause),
        open_port(integrator(), device, timeout=timeout) as board,
    ):
        board.step([0, 0])


def test_bad_counts_a_busy_port_and_a_pulled_cable(cable):
    with scripted(cable, greeting) as device, open_port(integrator(), device, timeout=PATIENT) as board:
        for sensors in ([1], [1, 2**15], [0.5, 0]):
            with pytest.raises(InputError, match="takes 2 sensor readings"):
                board.step(sensors)
        with pytest.raises(InputError, match="another program"), open_port(integrator(), device):
            pass
        cable.unplug()
        with pytest.raises(InputError, match="was lost"):
            board.step([0, 0])


@pytest.mark.parametrize(
    ("cause", "advice"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", "another program is using it"),
        (
            "FileNotFoundError(2, 'Das System kann die angegebene Datei nicht finden.', None, 2)",
            "no such port",
        ),
    ],
)
def test_a_failure_on_windows_is_explained_though_it_has_no_number(monkeypatch, cause, advice):
    def as_on_windows(port, *_, **__):
        raise serial.SerialException(f"could not open port {port!r}: {cause}")

    monkeypatch.setattr(serial, "Serial", as_on_windows)
    with pytest.raises(InputError, match=f"COM3: .*{advice}"), open_port(integrator(), "COM3"):
        pass


def test_a_port_that_cannot_be_opened_is_named(tmp_path):
    (tmp_path / "plain").write_text("kept")
    for name in ("absent", "plain"):
        with (
            pytest.raises(InputError, match=f"cannot open.*{name}"),
            open_port(integrator(), tmp_path / name),
        ):
            pass
    assert (tmp_path / "plain").read_text() == "kept"


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(st.lists(st.sampled_from(b"\xc0\xdb\xdc\xdd\x00a"), min_size=1).map(bytes), max_size=4),
    st.binary(max_size=9),
    st.integers(1, 9),
)
def test_frames_come_back_whole_after_noise_however_the_stream_is_cut(frames, noise, size):
    stream, decoder = b"".join(noise + encode(frame) for frame in frames), Decoder()
    assert [
        frame for k in range(0, len(stream), size) for frame in decoder.feed(stream[k : k + size])
    ] == frames
