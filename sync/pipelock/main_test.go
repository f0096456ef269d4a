package pipelock

import (
	"context"
	"io"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

func TestMain(m *testing.M) { proctest.Main(m) }

var background = context.Background()

func tempPath(t *testing.T) string { return filepath.Join(t.TempDir(), "fifo") }

func closing[T io.Closer](t *testing.T, h T, err error) T {
	t.Helper()
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, h.Close()) })
	return h
}

func mutex(t *testing.T, path string, kind Kind) *Mutex {
	m, err := OpenMutex(path, kind)
	return closing(t, m, err)
}

func semaphore(t *testing.T, path string, initial int) *Semaphore {
	s, err := OpenSemaphore(path, initial)
	return closing(t, s, err)
}

func cond(t *testing.T, path string) *Cond {
	c, err := OpenCond(path)
	return closing(t, c, err)
}

// inPipe counts the tokens without taking any.
func inPipe(h handle) int {
	return proctest.Must(h.pipes[0].FD.Queued())
}

func async(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

// awaitParked returns once exactly n goroutines are waiting on pipes.
func awaitParked(t *testing.T, n int) {
	t.Helper()
	ctx, records := proctest.Context(t), make([]runtime.StackRecord, n+100)
	for parked := -1; parked != n; runtime.Gosched() {
		require.NoError(t, ctx.Err(), "%d goroutines wait, not %d", parked, n)
		count, _ := runtime.GoroutineProfile(records)
		parked = 0
		for _, r := range records[:min(count, len(records))] {
			for frames, more := runtime.CallersFrames(r.Stack()), true; more; {
				var frame runtime.Frame
				if frame, more = frames.Next(); filepath.Base(frame.Function) == "tokens.(*Pipe).Await" {
					parked++
					break
				}
			}
		}
	}
}
