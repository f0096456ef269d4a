package child

import (
	"context"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
)

func TestMain(m *testing.M) {
	GuardIfGuardian()
	proctest.Main(m)
}

func shellRunner(t *testing.T, script string) *Runner {
	r := new(Runner)
	require.NoError(t, r.Prepare([]string{"sh", "-c", script}))
	bell := proctest.Must(peer.Join(t.TempDir(), names.Private))
	t.Cleanup(bell.Leave)
	t.Cleanup(r.Guard(bell))
	return r
}

// onWrite calls itself with what is written.
type onWrite func(text string)

func (w onWrite) Write(p []byte) (int, error) {
	w(string(p))
	return len(p), nil
}

func TestJobThatIgnoresTheRequestToStopIsKilled(t *testing.T) {
	for _, how := range []string{"after the grace period", "in a hurry"} {
		t.Run(how, func(t *testing.T) {
			defer func(before time.Duration) { grace = before }(grace)
			r := shellRunner(t, `trap "" TERM; echo in; while :; do sleep 1; done`)
			if grace = time.Millisecond; how == "in a hurry" {
				grace, r.Hurried = time.Hour, proctest.Cancelled()
			}
			ctx, stop := context.WithCancel(t.Context())
			result, err := r.Run(ctx, Job{Stdout: onWrite(func(string) { stop() }), Stderr: io.Discard})
			require.NoError(t, err)
			assert.True(t, result.Interrupted)
			assert.Equal(t, syscall.SIGKILL, result.Signal())
		})
	}
}

func TestSlowWriterGetsAllThatTheCommandWrote(t *testing.T) {
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	defer w.Close()
	proctest.Must(w.WriteString("last words"))
	pipe := sys.NewStream(r)
	require.NoError(t, pipe.SetReadDeadline(time.Now().Add(-time.Second)))
	var got strings.Builder
	cutOff, err := collect(&got, pipe)
	require.NoError(t, err)
	assert.True(t, cutOff)
	assert.Equal(t, "last words", got.String())
}
