//go:build linux && !portable

package main

import (
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
	"github.com/pipepost/pipepost/internal/proctest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestHighPassesMiddleOnlyWithInheritance(t *testing.T) {
	proctest.Need(t, tryRealTime(), "run it as root, where real-time priorities are allowed")
	lines := demotest.Output(t)
	require.Len(t, lines, 2)
	var waited int
	demotest.Scan(t, lines[0], "without inheritance: high waited %d ms, and got the mutex after middle ended", &waited)
	demotest.Scan(t, lines[1], "with inheritance: high waited %d ms, and got the mutex before middle ended", &waited)
}

func TestItSaysWhenRealTimeIsNotAllowed(t *testing.T) {
	cmd := demotest.Command(t)
	if tryRealTime() == nil {
		setpriv, err := exec.LookPath("setpriv")
		proctest.Need(t, err, "install util-linux")
		self, err := os.Executable()
		require.NoError(t, err)
		cmd.Path, cmd.Args = setpriv, []string{setpriv, "--bounding-set=-sys_nice", "prlimit", "--rtprio=0", self}
	}
	result := demotest.Run(t, cmd)
	assert.Zero(t, result.Status, result.Stderr)
	assert.Contains(t, result.Stdout, "real-time priorities are not allowed here")
}
