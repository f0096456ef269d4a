// Package values_test sends values to another process and back, by every way that there is.
package values_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

func TestMain(m *testing.M) { proctest.MainWithoutTimer(m) }

// A way carries a value to a child, which decodes it as a T and returns it.
type way[T any] func(ctx context.Context, v T) (T, error)

// echoer returns the role of the child for values of type T.
func echoer[T any](name string) proctest.Role {
	return proctest.NewRole(name, func([]string) {
		ctx := context.Background()
		for lane := range lanes {
			requests := proctest.Must(mailbox.Inherit[T](lane))
			go func() { _ = mailbox.Serve(ctx, requests, 1, func(_ context.Context, v T) (T, error) { return v, nil }) }()
		}
		l := proctest.Must(link.Inherit("link"))
		go func() {
			for {
				var v T
				if l.Receive(ctx, &v) != nil || l.Send(ctx, v) != nil {
					return
				}
			}
		}()
		for m := proctest.Must(sync.InheritMonitor[exchange[T]]("monitor")); ; proctest.Say("done") {
			proctest.Hear()
			proctest.Check(m.Do(ctx, func(s *sync.Section[exchange[T]]) error {
				s.State.Back = s.State.There
				return nil
			}))
		}
	})
}

type exchange[T any] struct{ There, Back T }

var lanes = map[string][]mailbox.Option{"pipe": nil, "shared": {mailbox.SharedMemory()}, "persistent": {mailbox.Persistent()}}

// ways starts the child, whose role must be an echoer of T.
func ways[T any](t *testing.T, role proctest.Role) map[string]way[T] {
	dir := t.TempDir()
	near, far, err := link.Pipe()
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, near.Close()) })
	monitor, err := sync.OpenMonitor("", exchange[T]{}, sync.Dir(dir))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, monitor.Close()) })

	all, handles := map[string]way[T]{}, link.Handles{"link": far, "monitor": monitor}
	for lane, opts := range lanes {
		m, err := mailbox.Create[T](lane, 1, append(opts, mailbox.Dir(dir))...)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, m.Close()) })
		handles[lane] = m.AsCoOwner()
		all[lane] = func(ctx context.Context, v T) (T, error) { return mailbox.Call[T](ctx, m, v) }
	}
	child := role.Start(t, handles)
	all["link"] = func(ctx context.Context, v T) (back T, err error) {
		if err = near.Send(ctx, v); err == nil {
			err = near.Receive(ctx, &back)
		}
		return back, err
	}
	all["monitor"] = func(ctx context.Context, v T) (back T, err error) {
		if err := monitor.Do(ctx, func(s *sync.Section[exchange[T]]) error { *s.State = exchange[T]{There: v}; return nil }); err != nil {
			return back, err
		}
		child.Tell("echo").Expect("done")
		err = monitor.Do(ctx, func(s *sync.Section[exchange[T]]) error { back = s.State.Back; return nil })
		return back, err
	}
	return all
}
