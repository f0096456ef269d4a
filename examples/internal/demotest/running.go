package demotest

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

// Children returns the process ids of a running example's children.
func Children(t *testing.T, example *proctest.Child) (pids []int) {
	t.Helper()
	proctest.NeedProc(t)
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", example.PID()))
	require.NoError(t, err)
	for _, thread := range threads {
		list, err := os.ReadFile(thread)
		require.NoError(t, err)
		for field := range strings.FieldsSeq(string(list)) {
			pid, err := strconv.Atoi(field)
			require.NoError(t, err)
			pids = append(pids, pid)
		}
	}
	return pids
}

// RequireEnd requires that every process of a running example ends, with
// nothing more on standard output. Then the exit status is known.
func RequireEnd(t *testing.T, example *proctest.Child) {
	t.Helper()
	select {
	case line, more := <-example.Lines:
		require.False(t, more, "it went on to say %q", line)
		example.Kill() // only collects it
	case <-time.After(proctest.Patience):
		_ = syscall.Kill(-example.PID(), syscall.SIGKILL)
		require.FailNow(t, "it did not end")
	}
}
