package proctest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

// Until polls until cond holds. It is for state that announces no change.
func Until(t testing.TB, what string, cond func() bool) {
	t.Helper()
	for start := time.Now(); !cond(); time.Sleep(200 * time.Microsecond) {
		if time.Since(start) > Patience {
			require.FailNow(t, "gave up waiting until "+what)
		}
	}
}

// Waiters counts the goroutines that wait on an object. Those of a dead process
// count until somebody notices the death.
func Waiters(b *block.Block) (n int) {
	for r := range wait.Records(b) {
		n += r.Goroutines()
	}
	return n
}

// AwaitWaiters returns once exactly n goroutines wait on the named object in
// dir, which is "" for the default.
func AwaitWaiters(t testing.TB, dir, name string, n int) {
	t.Helper()
	root, err := names.FindRoot(dir)
	require.NoError(t, err)
	defer root.Close()
	b, err := object.View(root, name)
	require.NoError(t, err)
	defer b.Close()
	Until(t, "the waiters are in line", func() bool { return Waiters(b) == n })
}

// OutlastOvertaking lets the time pass in which newcomers may overtake a waiter.
func OutlastOvertaking() { time.Sleep(3 * time.Millisecond) }
