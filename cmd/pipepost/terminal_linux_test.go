package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
)

// A terminal is the far end of a command's controlling terminal.
type terminal struct {
	shell
	cmd    *exec.Cmd
	master *os.File
	seen   string
}

func (s shell) onTerminal(args ...string) *terminal {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	require.NoError(s, err)
	t := &terminal{shell: s, cmd: s.command(args...), master: os.NewFile(uintptr(fd), "ptmx")}
	s.Cleanup(func() { t.master.Close() })
	require.NoError(s, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	require.NoError(s, t.master.SetDeadline(time.Now().Add(proctest.Patience)))
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", proctest.Must(unix.IoctlGetUint32(fd, unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(s, err)
	defer slave.Close()
	t.cmd.Stdin, t.cmd.Stdout, t.cmd.Stderr = slave, slave, slave
	t.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	require.NoError(s, t.cmd.Start())
	s.Cleanup(func() {
		_ = t.cmd.Process.Kill()
		_ = t.cmd.Wait()
	})
	return t
}

func (t *terminal) expect(text string) *terminal {
	t.Helper()
	for buf := make([]byte, 4096); !strings.Contains(t.seen, text); {
		n, err := t.master.Read(buf)
		require.NoError(t, err, "want %q in %q", text, t.seen)
		t.seen += string(buf[:n])
	}
	return t
}

func (t *terminal) press(keys string) {
	_, err := t.master.WriteString(keys)
	require.NoError(t, err)
}

func TestControlCharactersAreEscapedOnlyOnATerminal(t *testing.T) {
	s := newShell(t)
	const text = "a\x1b]0;title\a\u009b\nb"
	s.ok("create", "q")
	s.ok("send", "q", text, text, text)
	assert.Equal(t, text+"\n", s.ok("recv", "q", "-n", "1"))
	s.onTerminal("recv", "q", "-n", "1").expect(`a\x1b]0;title\a\u009b\nb` + "\r\n")
	s.onTerminal("recv", "q", "-n", "1", "--raw").expect(`a\x1b]0;title\a\u009b` + "\r\nb")
}

func TestTypedLinesEndWithOneCtrlD(t *testing.T) {
	s := newShell(t)
	s.ok("create", "q")
	for _, keys := range []string{"\x04", "a\n\x04"} {
		term := s.onTerminal("send", "q")
		term.press(keys)
		assert.Zero(t, s.ended(term.cmd))
	}
	assert.Equal(t, "a\n", s.ok("recv", "q", "--no-wait"))
}

func TestTopIsLiveAndGivesTheScreenBack(t *testing.T) {
	s := newShell(t)
	term := s.onTerminal("top", "--interval", "10ms").expect(enterScreen).expect("0 objects")
	s.ok("create", "later", "--capacity", "5")
	term.expect("later  mailbox  open   0/5").press("q")
	term.expect(leaveScreen)
	assert.Zero(t, s.ended(term.cmd))
}

func TestTopShowsEveryObject(t *testing.T) {
	s := newShell(t)
	for i := range 30 {
		s.ok("create", fmt.Sprintf("q%02d", i))
	}
	term := s.onTerminal("top", "--interval", "1h").expect("lines 1-22 of 30").expect("q21")
	term.press("\x1b[B")
	term.expect("lines 2-23 of 30").expect("q22").press("\x1b[6~")
	term.expect("lines 9-30 of 30").expect("q29")
}

func TestTopSharesTheScreenAmongObjects(t *testing.T) {
	process := inspect.Process{PID: 7, Command: "/usr/local/bin/pipepost lock a --timeout 1h -- /usr/bin/rsync -a --delete /srv/data/customers/ backup:/vault/monday"}
	holders := []inspect.Holder{{Process: process, Holds: "lock", Count: 1}}
	lines := fitOverview([]inspect.Object{
		{Name: "a", Holders: holders, Waiters: slices.Repeat([]inspect.Waiter{{Process: process, Wants: "lock", Count: 1}}, 40)},
		{Name: strings.Repeat("long-", 20) + "z", Holders: holders},
	}, 79, 23)
	assert.Len(t, lines, 23)
	for _, line := range lines {
		assert.LessOrEqual(t, utf8.RuneCountInString(line), 79, line)
	}
	assert.Regexp(t, `^long-.*….*-z .* 1 +0$`, lines[2])
	assert.Regexp(t, `^a +… +and 25 more$`, lines[21])
	assert.Regexp(t, `^long-.*-z +holder +lock +7 \(rsync -a.*….*/monday\)$`, lines[22])
}

func TestJobThatWantsTheTerminalFails(t *testing.T) {
	s := newShell(t)
	s.queue("q", "read answer < /dev/tty", "stty -echo < /dev/tty", "echo written > /dev/tty")
	term := s.onTerminal("work", "q", "-q", "--arg", "--max-attempts", "1", "--", "sh", "-c").expect("written\r\n")
	assert.Equal(t, 2, strings.Count(term.seen, "for want of the terminal"), term.seen)
	assert.Equal(t, 3, s.ended(term.cmd))
}

func TestSecondCtrlCKillsTheJobs(t *testing.T) {
	s := newShell(t)
	s.queue("q", "job")
	term := s.onTerminal("work", "q", "--", "sh", "-c", `trap 'echo got INT > /dev/tty' INT; echo in > /dev/tty; while :; do sleep 0.01; done`)
	term.expect("in\r\n").press("\x03")
	term.expect("got INT").press("\x03")
	assert.Equal(t, -1, s.ended(term.cmd))
	assert.Equal(t, "signal: interrupt", term.cmd.ProcessState.String())
	s.await("q", "depth=1 attached=0")
}

func TestWorkShowsProgress(t *testing.T) {
	s := newShell(t)
	s.queue("q", "a", "b")
	term := s.onTerminal("work", "q", "--", "pipepost", "event", "wait", "go").expect("q: 0 done, 1 running, 1 queued")
	s.ok("event", "set", "go")
	term.expect("q: 2 done, 0 running, 0 queued")
	assert.Zero(t, s.ended(term.cmd))
}

func TestCtrlCReachesTheCommandOnce(t *testing.T) {
	s := newShell(t)
	term := s.onTerminal("lock", "x", "--", "sh", "-c", `trap 'echo got INT' INT; trap 'echo got TERM; exit 9' TERM; echo in; while :; do sleep 0.01; done`).expect("in\r\n")
	// While it is stopped the wrapper cannot pass the signal on, so two cannot merge.
	require.NoError(t, term.cmd.Process.Signal(syscall.SIGSTOP))
	require.NoError(t, unix.Waitid(unix.P_PID, term.cmd.Process.Pid, new(unix.Siginfo), unix.WSTOPPED, nil))
	term.press("\x03")
	term.expect("got INT")
	require.NoError(t, term.cmd.Process.Signal(syscall.SIGCONT))
	require.NoError(t, term.cmd.Process.Signal(syscall.SIGTERM))
	assert.Equal(t, 1, strings.Count(term.expect("got TERM").seen, "got INT"))
	assert.Equal(t, 9, s.ended(term.cmd))
}
