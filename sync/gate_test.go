package sync_test

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

// A passage waits, runs inside, and leaves.
type passage func(ctx context.Context, inside func()) error

// A gate is any primitive, seen as something that holds processes up. While a
// keeper is inside keep, pass waits; when the keeper leaves, it goes through.
type gate struct {
	keep, pass passage
	abandoned  func() bool
	handles    link.Handles // waiters are on the one under "main"
}

type object interface {
	sync.Object
	link.Handle
	io.Closer
}

func (g gate) main() object { return g.handles["main"].(object) }

func (g gate) Close() (err error) {
	for _, h := range g.handles {
		err = errors.Join(err, h.(io.Closer).Close())
	}
	return err
}

// A source says where a gate's objects come from.
type source struct {
	dir, how string
	handles  link.Handles
}

const (
	named     = "named"
	unnamed   = "unnamed"
	inherited = "inherited"
)

func get[T link.Handle](s source, key string, open func(string, ...sync.Option) (T, error), inherit func(string) (T, error), opts ...sync.Option) (o T) {
	switch opts = append(slices.Clip(opts), sync.Dir(s.dir)); s.how {
	case named:
		o = proctest.Must(open(key, opts...))
	case unnamed:
		o = proctest.Must(open("", opts...))
	default:
		o = proctest.Must(inherit(key))
	}
	s.handles[key] = o
	return o
}

// given fixes the second argument of OpenSemaphore, OpenBarrier or OpenMonitor.
func given[A, T any](open func(string, A, ...sync.Option) (T, error), a A) func(string, ...sync.Option) (T, error) {
	return func(name string, opts ...sync.Option) (T, error) { return open(name, a, opts...) }
}

func between(enter func(context.Context) error, leave func() error) passage {
	return func(ctx context.Context, inside func()) error {
		if err := enter(ctx); err != nil {
			return err
		}
		inside()
		return leave()
	}
}

func before(open func(context.Context) error) passage {
	return func(ctx context.Context, inside func()) error {
		inside()
		return open(ctx)
	}
}

func ignoringContext(call func() error) func(context.Context) error {
	return func(context.Context) error { return call() }
}

func nothing() error { return nil }

// A trait is a promise that some primitives make.
type trait int

const (
	exclusive trait = 1 << iota // pass alone is a lock, once a keeper has left
	ordered                     // waiters go through one at a time
	held                        // a keeper holds something, which its death or Close frees
	tells                       // a keeper's death is reported
	oneOwner                    // goroutines cannot share a handle
	allOrNone                   // a waiter that leaves fails the others

	lock = exclusive | ordered | held
)

type kind struct {
	name   string
	traits trait
	list   wait.List // where its waiters are
	build  func(source) gate
}

func (k kind) has(t trait) bool { return k.traits&t == t }

func (k kind) open(dir, how string) gate {
	s := source{dir, how, link.Handles{}}
	g := k.build(s)
	g.handles = s.handles
	return g
}

var kinds = []kind{
	{"mutex", lock | tells, anyList, mutexGate()},
	{"error-checking mutex", lock | tells | oneOwner, anyList, mutexGate(sync.ErrorChecking())},
	{"recursive mutex", lock | tells | oneOwner, anyList, recursiveGate},
	{"writers behind a writer", lock | tells, anyList, rwGate(writing, writing)},
	{"writers behind a reader", lock, anyList, rwGate(reading, writing)},
	{"readers behind a writer", held | tells, anyList, rwGate(writing, reading)},
	{"acquired permits", lock, wait.Takers, permitGate},
	{"posted permit", exclusive | ordered, wait.Takers, postGate},
	{"Mesa monitor", lock, anyList, monitorGate()},
	{"Hoare monitor", lock, anyList, monitorGate(sync.Hoare())},
	{"Hansen monitor", lock, anyList, monitorGate(sync.Hansen())},
	{"cond", ordered, wait.Parked, condGate},
	{"Mesa condition", ordered, wait.Parked, conditionGate()},
	{"Hoare condition", ordered, wait.Parked, conditionGate(sync.Hoare())},
	{"Hansen condition", ordered, wait.Parked, conditionGate(sync.Hansen())},
	{"barrier", allOrNone, wait.Takers, barrierGate},
	{"event", 0, anyList, eventGate},
}

func kindNamed(name string) kind {
	return kinds[slices.IndexFunc(kinds, func(k kind) bool { return k.name == name })]
}

func mutexGate(opts ...sync.Option) func(source) gate {
	return func(s source) gate {
		m := get(s, "main", sync.OpenMutex, sync.InheritMutex, opts...)
		return gate{keep: between(m.Lock, m.Unlock), pass: between(m.Lock, m.Unlock), abandoned: m.Abandoned}
	}
}

func recursiveGate(s source) gate {
	m := get(s, "main", sync.OpenMutex, sync.InheritMutex, sync.Recursive())
	twice := between(
		func(ctx context.Context) error {
			if err := m.Lock(ctx); err != nil {
				return err
			}
			return m.Lock(background)
		},
		func() error { return errors.Join(m.Unlock(), m.Unlock()) })
	return gate{keep: twice, pass: twice, abandoned: m.Abandoned}
}

func writing(m *sync.RWMutex) passage { return between(m.Lock, m.Unlock) }
func reading(m *sync.RWMutex) passage { return between(m.RLock, m.RUnlock) }

func rwGate(keep, pass func(*sync.RWMutex) passage) func(source) gate {
	return func(s source) gate {
		m := get(s, "main", sync.OpenRWMutex, sync.InheritRWMutex)
		return gate{keep: keep(m), pass: pass(m), abandoned: m.Abandoned}
	}
}

func permitGate(s source) gate {
	sem := get(s, "main", given(sync.OpenSemaphore, 3), sync.InheritSemaphore)
	two := between(func(ctx context.Context) error { return sem.Acquire(ctx, 2) }, func() error { return sem.Release(2) })
	return gate{keep: two, pass: two}
}

func postGate(s source) gate {
	sem := get(s, "main", given(sync.OpenSemaphore, 0), sync.InheritSemaphore, sync.Ceiling(1))
	return gate{keep: before(ignoringContext(sem.Post)), pass: between(sem.Wait, sem.Post)}
}

func monitorGate(opts ...sync.Option) func(source) gate {
	return func(s source) gate {
		m := get(s, "main", given(sync.OpenMonitor[int], 0), sync.InheritMonitor[int], opts...)
		do := func(ctx context.Context, inside func()) error {
			return m.Do(ctx, func(s *sync.Section[int]) error {
				*s.State++
				inside()
				return nil
			})
		}
		return gate{keep: do, pass: do}
	}
}

// In condGate and conditionGate each waiter signals the next as it leaves.
func condGate(s source) gate {
	c, m := get(s, "main", sync.OpenCond, sync.InheritCond), get(s, "mutex", sync.OpenMutex, sync.InheritMutex)
	return gate{keep: before(ignoringContext(c.Signal)), pass: func(ctx context.Context, inside func()) error {
		if err := m.Lock(ctx); err != nil {
			return err
		}
		err := between(func(ctx context.Context) error { return c.Wait(ctx, m) }, c.Signal)(ctx, inside)
		return cmp.Or(m.Unlock(), err)
	}}
}

func conditionGate(opts ...sync.Option) func(source) gate {
	return func(s source) gate {
		m := get(s, "main", given(sync.OpenMonitor[int], 0), sync.InheritMonitor[int], opts...)
		signal := func(s *sync.Section[int]) error { return s.Signal("go") }
		return gate{
			keep: before(func(ctx context.Context) error { return m.Do(ctx, signal) }),
			pass: func(ctx context.Context, inside func()) error {
				return m.Do(ctx, func(s *sync.Section[int]) error {
					if err := s.Wait("go"); err != nil {
						return err
					}
					inside()
					return signal(s)
				})
			},
		}
	}
}

// The barrier is for a keeper and two waiters.
func barrierGate(s source) gate {
	b := get(s, "main", given(sync.OpenBarrier, 3), sync.InheritBarrier)
	wait := func(ctx context.Context) error { return errOf(b.Wait(ctx)) }
	return gate{keep: before(wait), pass: between(wait, nothing)}
}

func eventGate(s source) gate {
	e := get(s, "main", sync.OpenEvent, sync.InheritEvent)
	return gate{keep: before(ignoringContext(e.Set)), pass: between(e.Wait, nothing)}
}
