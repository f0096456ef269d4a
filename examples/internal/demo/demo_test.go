package demo_test

import (
	"flag"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/examples/internal/demotest"
	"github.com/pipepost/pipepost/internal/proctest"
)

func TestMain(m *testing.M) { demotest.Main(m, example) }

// example starts a child that never ends and, with -fail, one that fails.
func example() {
	fail := flag.Bool("fail", false, "")
	demo.Main(func() {
		demo.Start("sleeper", 0, nil)
		if *fail {
			demo.Start("failer", 7, nil)
		}
	}, demo.Roles{
		"sleeper": func(int) { fmt.Println("asleep"); time.Sleep(time.Hour) },
		"failer":  func(int) { demo.Require(false, "broken") },
	})
}

func TestOneFailureEndsEveryProcess(t *testing.T) {
	got := demotest.Run(t, demotest.Command(t, "-fail"))
	assert.Equal(t, 1, got.Status)
	assert.Equal(t, "failer 7: broken\nfailer 7: exit status 1\n", got.Stderr)
}

func TestStrayArgumentIsRefused(t *testing.T) {
	got := demotest.Run(t, demotest.Command(t, "stray"))
	assert.Equal(t, demotest.Result{Stderr: "unexpected argument \"stray\"\n", Status: 2}, got)
}

func TestSignalLeavesNothingBehind(t *testing.T) {
	cmd := demotest.Command(t)
	cmd.Stderr = nil
	parent := proctest.Launch(t, cmd, nil).Expect("asleep")
	require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
	demotest.RequireEnd(t, parent)
	assert.Equal(t, 1, cmd.ProcessState.ExitCode())
}

func TestChildEndsWithAKilledParent(t *testing.T) {
	cmd := demotest.Command(t)
	cmd.Stderr = nil
	cmd.Env = append(cmd.Env, "TMPDIR="+t.TempDir()) // a killed parent cannot remove its directory
	parent := proctest.Launch(t, cmd, nil).Expect("asleep")
	parent.Kill()
	demotest.RequireEnd(t, parent)
}
