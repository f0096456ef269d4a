package proctest

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pipepost/pipepost/internal/peer"
)

// The library has a timer that wakes any sleeper whose waker died before it rang. That
// would hide a ring that is missing from the code, so a suite can turn it off. It then runs
// only in the directories of a test that has killed a child.

const (
	timerVariable = "PIPEPOST_TEST_TIMER_OFF"
	timerMarker   = "timer-on"
)

// MainWithoutTimer is Main with that timer off, in children too.
func MainWithoutTimer(m *testing.M) {
	Check(os.Setenv(timerVariable, "1"))
	Main(m)
}

func obeyTimerVariable() {
	if os.Getenv(timerVariable) == "" {
		return
	}
	peer.TimerIsOn = func(dir string) bool {
		for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
			if _, err := os.Stat(filepath.Join(dir, timerMarker)); err == nil {
				return true
			}
		}
		return false
	}
}

// NeedTimer turns the timer on for every directory that t.TempDir gives. Child.Kill does that too.
func NeedTimer(t testing.TB) { timerSwitch(t)() }

func timerSwitch(t testing.TB) (turnOn func()) {
	if os.Getenv(timerVariable) == "" {
		return func() {}
	}
	marker := filepath.Join(filepath.Dir(t.TempDir()), timerMarker)
	return func() { _ = os.WriteFile(marker, nil, 0o644) } // it fails only once the test has ended
}
