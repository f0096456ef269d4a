package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/sync"
)

// tangle runs a script under a wrapper, in a process group that ends with the test.
func (s shell) tangle(script string, wrapper ...string) *proctest.Child {
	cmd := s.command(with(wrapper, "--", "sh", "-c", script)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	c := proctest.Launch(s, cmd, nil)
	s.Cleanup(func() { _ = syscall.Kill(-c.PID(), syscall.SIGKILL) })
	return c
}

// deadlock polls, since the shells in between must have gone to sleep too.
func (s shell) deadlock(flags ...string) string {
	for ctx := proctest.Context(s); ; {
		require.NoError(s, ctx.Err())
		var out bytes.Buffer
		cmd := s.command(with([]string{"deadlocks", "--settle", "1ms"}, flags...)...)
		cmd.Stdout = &out
		if code := exitStatus(cmd.Run()); code != 0 {
			require.Equal(s, 4, code)
			return out.String()
		}
	}
}

func TestDeadlockOfMutexes(t *testing.T) {
	proctest.SkipIfPortable(t, "a wrapper's wait for its command cannot be seen")
	s := newShell(t)
	for _, name := range []string{"a", "b"} {
		require.NoError(t, proctest.Must(sync.OpenMutex(name, sync.Dir(s.dir))).Close())
	}
	first := s.tangle("pipepost barrier both 2; pipepost lock b -- true | cat; :", "lock", "a")
	second := s.tangle("pipepost barrier both 2; exec pipepost lock a -- true", "lock", "b")
	out := s.deadlock()
	assert.Contains(t, out, fmt.Sprintf("waits for mutex \"a\", held by %d\n", first.PID()))
	assert.Contains(t, out, fmt.Sprintf("waits for mutex \"b\", held by %d\n", second.PID()))
	assert.Contains(t, out, "(pipepost lock a -- true)\n")
	assert.NotContains(t, out, "deadlock 2")
	assert.Regexp(t, fmt.Sprintf(`(?s)^digraph.* -> %d \[label="waits for mutex \\"a\\", held by"\];.*\}\n$`, first.PID()), s.deadlock("--dot"))

	require.NoError(t, first.Cmd.Process.Kill())
	require.NoError(t, first.AwaitExit())
	assert.Contains(t, s.deadlock(), fmt.Sprintf("%d (ended", first.PID()), "its command still has the lock")
}

func TestDeadlockOfPermits(t *testing.T) {
	proctest.SkipIfPortable(t, "a wrapper's wait for its command cannot be seen")
	s := newShell(t)
	const nested = "exec pipepost sem s -j 2 -- true"
	free := s.tangle("read -r _; "+nested, "sem", "s", "-j", "2")
	s.await("s", "holders=1")
	s.tangle(nested, "sem", "s", "-j", "2")
	s.await("s", "waiters=1")
	s.ok("deadlocks", "--settle", "0")

	free.Tell("go")
	var cycles []inspect.Cycle
	require.NoError(t, json.Unmarshal([]byte(s.deadlock("--json")), &cycles))
	require.Len(t, cycles, 2, "each waits for its own wrapper's permit")
	for _, c := range cycles {
		var relations []string
		for _, step := range c {
			relations = append(relations, step.Kind+step.Object+" "+string(step.Relation))
		}
		assert.ElementsMatch(t, []string{" runs", "semaphores held by"}, relations)
	}
}

func TestNoDeadlockWhileTheCommandCanEnd(t *testing.T) {
	s := newShell(t)
	s.tangle("pipepost lock a -- true & pipepost event wait go; :", "lock", "a")
	s.await("a", "waiters=1")
	s.await("go", "waiters=1")
	s.ok("deadlocks", "--settle", "0")
}
