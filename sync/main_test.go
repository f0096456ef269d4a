package sync_test

import (
	"context"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/sync"
)

func TestMain(m *testing.M) { proctest.MainWithoutTimer(m) }

var background = context.Background()

// use requires that an object opened, and closes it when the test ends.
func use[T io.Closer](o T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, o.Close()) })
		return o
	}
}

// errOf drops the value of a call that should fail.
func errOf[T any](_ T, err error) error { return err }

// is requires that a call gave want, and no error.
func is[T any](t testing.TB, want T) func(T, error) {
	return func(got T, err error) {
		t.Helper()
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

// start runs call in a goroutine, and returns a function that waits for it.
func start(t testing.TB, call func() error) (result func() error) {
	done := make(chan error, 1)
	go func() { done <- call() }()
	return func() error {
		t.Helper()
		return next(t, done)
	}
}

func next[T any](t testing.TB, c <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(proctest.Patience):
		require.FailNow(t, "nothing happened")
	}
	return v
}

// together runs call in n goroutines, and requires that all succeed.
func together(t testing.TB, n int, call func(i int) error) {
	t.Helper()
	var results []func() error
	for i := range n {
		results = append(results, start(t, func() error { return call(i) }))
	}
	for _, result := range results {
		require.NoError(t, result())
	}
}

// anyList stands for all the lists that a waiter can be on.
const anyList wait.List = 0

func waiting(o sync.Object, list wait.List) (n int) {
	for e := range wait.Records(sync.BlockOf(o)) {
		if list == anyList || e.List() == list {
			n += e.Goroutines()
		}
	}
	return n
}

func awaitWaiting(t testing.TB, o sync.Object, list wait.List, n int) {
	t.Helper()
	proctest.Until(t, fmt.Sprint(n, " wait"), func() bool { return waiting(o, list) == n })
}
