//go:build faults && linux

package cuts

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// use takes the results of a constructor that must succeed.
func use[H any](h H, err error) func(*life) H {
	return func(l *life) H {
		l.check(err)
		return h
	}
}

// selfAuditing returns a scene whose audit is more of the same work.
func selfAuditing(name string, work func(*life)) scene {
	return scene{name: name, work: work, audit: func(l *life) { l.end(); work(l) }}
}

const topicCapacity = 6

func topicScene(name string, opts ...mailbox.Option) scene {
	open := func(l *life) *mailbox.Topic[[]byte] {
		return use(mailbox.CreateTopic[[]byte](objectName, topicCapacity, append(opts, mailbox.Dir(l.dir), mailbox.Persistent())...))(l)
	}
	publish := func(l *life, t *mailbox.Topic[[]byte]) (id int) {
		l.note(func(g *ledger) {
			id, g.next = g.next, g.next+1
			g.forgive(func(old int) bool { return old < g.next-topicCapacity })
		})
		m := message(id)
		l.check(t.PublishInPlace(l.ctx, len(m), func(p []byte) error { copy(p, m); return nil }))
		l.note(func(g *ledger) { g.pending = append(g.pending, id) })
		return id
	}
	work := func(l *life) {
		l.note(func(g *ledger) { g.pending = nil })
		t := open(l)
		defer t.Close()
		s := use(t.Subscribe())(l)
		defer s.Close()
		l.steps(30, func() {
			id := publish(l, t)
			l.check(s.ReceiveInPlace(l.ctx, func(p []byte) error {
				require.True(l, slices.Equal(message(id), p), "message %d was changed", id)
				return nil
			}))
			if l.rand.IntN(5) == 0 {
				l.flush()
			}
		})
	}
	audit := func(l *life) {
		l.end()
		t := open(l)
		defer t.Close()
		require.Zero(l, use(t.Subscribers())(l))
		s := use(t.Subscribe(mailbox.Replay(topicCapacity)))(l)
		defer s.Close()
		ids, losses := drain(l, s)
		require.IsIncreasing(l, ids)
		if losses == 0 {
			require.Subset(l, ids, l.ledger.owed, "a message was lost")
		}
		for range 2 * topicCapacity {
			id := publish(l, t)
			ids, losses = drain(l, s)
			require.Equal(l, []int{id}, ids)
			require.Zero(l, losses)
		}
	}
	return scene{name: name, work: work, audit: audit}
}

// lockScene is for an object of package sync. Nobody holds it after a cut. Now and then
// there are enough handles to lengthen the control file.
func lockScene[H io.Closer](name string, open func(sync.Option) (H, error), step func(l *life, a, b H)) scene {
	work := func(l *life) {
		handles := make([]H, []int{2, 2, 2, 10, 70}[l.rand.IntN(5)])
		for i := range handles {
			handles[i] = use(open(sync.Dir(l.dir)))(l)
			defer func() { handles[i].Close() }()
		}
		l.steps(6, func() {
			i := l.rand.IntN(len(handles))
			step(l, handles[i], handles[(i+1)%len(handles)])
			l.check(handles[i].Close())
			handles[i] = use(open(sync.Dir(l.dir)))(l)
		})
	}
	return selfAuditing(name, work)
}

// both runs two calls at once.
func both(l *life, first, second func() error) {
	result := make(chan error)
	go func() { result <- first() }()
	l.check(errors.Join(second(), <-result))
}

var lockScenes = []scene{
	lockScene("mutex", func(dir sync.Option) (*sync.Mutex, error) { return sync.OpenMutex(objectName, dir) }, passMutex),
	lockScene("inheriting mutex", func(dir sync.Option) (*sync.Mutex, error) {
		return sync.OpenMutex(objectName, dir, sync.PriorityInheritance())
	}, passMutex),
	lockScene("rwmutex", func(dir sync.Option) (*sync.RWMutex, error) { return sync.OpenRWMutex(objectName, dir) },
		func(l *life, a, b *sync.RWMutex) {
			require.True(l, use(a.TryRLock())(l))
			l.pass("held to read")
			require.False(l, use(b.TryLock())(l))
			l.check(a.RUnlock())
			require.True(l, use(b.TryLock())(l))
			l.pass("held")
			both(l, func() error { return errors.Join(a.RLock(l.ctx), a.RUnlock()) }, b.Unlock)
		}),
	lockScene("semaphore", func(dir sync.Option) (*sync.Semaphore, error) { return sync.OpenSemaphore(objectName, 3, dir) },
		func(l *life, a, b *sync.Semaphore) {
			require.Equal(l, 3, use(a.Value())(l))
			require.True(l, use(a.TryAcquire(2))(l))
			l.pass("held")
			both(l, func() error { return errors.Join(b.Acquire(l.ctx, 3), b.Release(3)) }, func() error { return a.Release(2) })
		}),
	lockScene("event", func(dir sync.Option) (*sync.Event, error) { return sync.OpenEvent(objectName, dir) },
		func(l *life, a, b *sync.Event) {
			l.check(a.Clear())
			both(l, func() error { return b.Wait(l.ctx) }, a.Set)
		}),
	lockScene("barrier", func(dir sync.Option) (*sync.Barrier, error) { return sync.OpenBarrier(objectName, 2, dir) },
		func(l *life, a, b *sync.Barrier) {
			both(l, func() error { return errorOf(a.Wait(l.ctx)) }, func() error { return errorOf(b.Wait(l.ctx)) })
		}),
	lockScene("cond", func(dir sync.Option) (*sync.Cond, error) { return sync.OpenCond(objectName, dir) },
		func(l *life, a, b *sync.Cond) {
			m := use(sync.OpenMutex("", sync.Dir(l.dir)))(l)
			defer m.Close()
			l.check(m.Lock(l.ctx))
			both(l, func() error { return errors.Join(m.Lock(l.ctx), b.Signal(), m.Unlock()) },
				func() error { return errors.Join(a.Wait(l.ctx, m), m.Unlock()) })
		}),
}

func passMutex(l *life, a, b *sync.Mutex) {
	require.True(l, use(a.TryLock())(l))
	l.pass("held")
	require.False(l, use(b.TryLock())(l))
	both(l, func() error { return errors.Join(b.Lock(l.ctx), b.Unlock()) }, a.Unlock)
}

// A monitor has a state that was committed, or else says how to start afresh. It can be
// cut while it is removed, too.
func monitorWork(l *life) {
	dir := sync.Dir(l.dir)
	m, err := sync.OpenMonitor(objectName, message(0), dir)
	if errors.Is(err, sync.ErrCorrupt) && len(l.ledger.pending) > 0 {
		require.ErrorContains(l, err, "pipepost rm")
		l.check(sync.Remove(objectName, dir))
		m, err = sync.OpenMonitor(objectName, message(0), dir)
	}
	l.check(err)
	defer m.Close()
	l.steps(4, func() {
		l.check(m.Do(l.ctx, func(s *sync.Section[[]byte]) error {
			id, err := idOf(*s.State)
			l.note(func(g *ledger) { g.pending = append(g.pending, id) })
			*s.State = message(id + 1)
			return err
		}))
		if l.rand.IntN(2) == 0 {
			l.flush()
		}
	})
}

var monitorScene = selfAuditing("monitor", monitorWork)

// removalScene cuts while a mailbox is removed. It is then whole, or its name is free.
var removalScene = scene{name: "removal", work: func(l *life) {
	m := use(mailbox.Create[[]byte](objectName, 1, mailbox.Dir(l.dir), mailbox.Durable(), mailbox.Overwrite()))(l)
	l.check(errors.Join(m.Send(l.ctx, message(0)), m.Close(), mailbox.Remove(objectName, mailbox.Dir(l.dir))))
}, audit: func(l *life) {
	l.end()
	l.check(use(mailbox.Create[[]byte](objectName, 1, mailbox.Dir(l.dir), mailbox.Durable(), mailbox.Overwrite()))(l).Close())
}}

// ownedScene is for an object whose owner died in the cut. Its name is free, and it is empty.
func ownedScene(name string, create func(*life) (io.Closer, func(context.Context, []byte) error)) scene {
	work := func(l *life) {
		h, send := create(l)
		defer h.Close()
		l.steps(4, func() { l.check(send(l.ctx, message(l.rand.Int()))) })
	}
	return selfAuditing(name, work)
}

func ownedMailbox(opts ...mailbox.Option) func(*life) (io.Closer, func(context.Context, []byte) error) {
	return func(l *life) (io.Closer, func(context.Context, []byte) error) {
		m := use(mailbox.Create[[]byte](objectName, mailbox.Unbounded, append(opts, mailbox.Dir(l.dir))...))(l)
		require.Zero(l, use(m.Stats())(l).Sent)
		return m, m.Send
	}
}

func ownedTopic(l *life) (io.Closer, func(context.Context, []byte) error) {
	t := use(mailbox.CreateTopic[[]byte](objectName, 2, mailbox.Dir(l.dir)))(l)
	return t, t.Publish
}
