package sync_test

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/sync"
)

func TestEventStaysSetUntilCleared(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	setter := use(sync.OpenEvent("e", dir))(t)
	is(t, false)(setter.IsSet())
	require.NoError(t, errors.Join(setter.Clear(), setter.Set(), setter.Set(), setter.Close()))

	e := use(sync.OpenEvent("e", dir))(t)
	for range 2 {
		require.NoError(t, e.Wait(proctest.Context(t)))
		is(t, true)(e.IsSet())
	}
	require.NoError(t, e.Clear())
	is(t, false)(e.IsSet())
	require.ErrorIs(t, e.Wait(proctest.Soon(t)), context.DeadlineExceeded)
}

func TestWaiterGoesOnThoughClearFollowsSet(t *testing.T) {
	s := newStage(t, kindNamed("event"), children)
	e, waiter := s.main().(*sync.Event), s.queue(s.actor())
	waiter.Stop()
	require.NoError(t, errors.Join(e.Set(), e.Clear()))
	waiter.Continue()
	waiter.through()
}
