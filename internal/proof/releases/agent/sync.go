package agent

import (
	"context"
	"fmt"

	"github.com/pipepost/pipepost/sync"
)

var syncOptions = map[string]sync.Option{"Hoare": sync.Hoare(), "Hansen": sync.Hansen(), "Ceiling=3": sync.Ceiling(3), "Recursive": sync.Recursive()}

func (a *agent[T]) syncPackage() commands {
	return commands{
		"OpenMutex": opener(a.adoptMutex, func(_ context.Context, name string, args []string) (*sync.Mutex, error) {
			return sync.OpenMutex(libraryName(name), pick(syncOptions, args)...)
		}),
		"OpenRWMutex": opener(a.adoptRWMutex, func(_ context.Context, name string, _ []string) (*sync.RWMutex, error) {
			return sync.OpenRWMutex(libraryName(name))
		}),
		"OpenSemaphore": opener(a.adoptSemaphore, func(_ context.Context, name string, args []string) (*sync.Semaphore, error) {
			return sync.OpenSemaphore(libraryName(name), number(args[0]), pick(syncOptions, args[1:])...)
		}),
		"OpenCond": opener(a.adoptCond, func(_ context.Context, name string, _ []string) (*sync.Cond, error) {
			return sync.OpenCond(libraryName(name))
		}),
		"OpenMonitor": opener(a.adoptMonitor, func(_ context.Context, name string, args []string) (*sync.Monitor[T], error) {
			return sync.OpenMonitor(libraryName(name), a.message(args[0]), pick(syncOptions, args[1:])...)
		}),
		"OpenBarrier": opener(a.adoptBarrier, func(_ context.Context, name string, args []string) (*sync.Barrier, error) {
			return sync.OpenBarrier(libraryName(name), number(args[0]))
		}),
		"OpenEvent": opener(a.adoptEvent, func(_ context.Context, name string, _ []string) (*sync.Event, error) {
			return sync.OpenEvent(libraryName(name))
		}),
		"InheritMutex":     inheritor(a.adoptMutex, sync.InheritMutex),
		"InheritRWMutex":   inheritor(a.adoptRWMutex, sync.InheritRWMutex),
		"InheritSemaphore": inheritor(a.adoptSemaphore, sync.InheritSemaphore),
		"InheritCond":      inheritor(a.adoptCond, sync.InheritCond),
		"InheritMonitor":   inheritor(a.adoptMonitor, sync.InheritMonitor[T]),
		"InheritBarrier":   inheritor(a.adoptBarrier, sync.InheritBarrier),
		"InheritEvent":     inheritor(a.adoptEvent, sync.InheritEvent),
		"Remove":           func(_ context.Context, args []string) string { return status(sync.Remove(args[0])) },
	}
}

// adoptLock adds what a mutex and a read-write mutex have in common.
func (a *agent[T]) adoptLock(name string, m interface {
	Lock(context.Context) error
	TryLock() (bool, error)
	Unlock() error
	Abandoned() bool
	Close() error
}) {
	a.add(name, commands{
		"Lock": waiting(m.Lock), "TryLock": query(m.TryLock), "Unlock": plain(m.Unlock), "Close": plain(m.Close),
		"Abandoned": func(context.Context, []string) string { return fmt.Sprint(m.Abandoned()) },
	})
}

func (a *agent[T]) adoptMutex(name string, m *sync.Mutex) {
	a.handles.set(name, m)
	a.adoptLock(name, m)
}

func (a *agent[T]) adoptRWMutex(name string, m *sync.RWMutex) {
	a.handles.set(name, m)
	a.adoptLock(name, m)
	a.add(name, commands{"RLock": waiting(m.RLock), "TryRLock": query(m.TryRLock), "RUnlock": plain(m.RUnlock)})
}

func (a *agent[T]) adoptSemaphore(name string, s *sync.Semaphore) {
	a.handles.set(name, s)
	a.add(name, commands{
		"Wait": waiting(s.Wait), "Post": plain(s.Post), "Value": query(s.Value), "Close": plain(s.Close),
		"Acquire": func(ctx context.Context, args []string) string { return status(s.Acquire(ctx, number(args[0]))) },
		"Release": func(_ context.Context, args []string) string { return status(s.Release(number(args[0]))) },
	})
}

func (a *agent[T]) adoptCond(name string, c *sync.Cond) {
	a.handles.set(name, c)
	a.add(name, commands{
		"Signal": plain(c.Signal), "Broadcast": plain(c.Broadcast),
		// Wait takes the name of a mutex, and a priority if it is not 0.
		"Wait": func(ctx context.Context, args []string) string {
			m := a.handles.get(args[0]).(*sync.Mutex)
			if len(args) > 1 {
				return status(c.WaitPriority(ctx, m, number(args[1])))
			}
			return status(c.Wait(ctx, m))
		},
	})
}

func (a *agent[T]) adoptBarrier(name string, b *sync.Barrier) {
	a.handles.set(name, b)
	a.add(name, commands{
		"Wait":  func(ctx context.Context, _ []string) string { return result(b.Wait(ctx)) },
		"Reset": plain(b.Reset),
	})
}

func (a *agent[T]) adoptEvent(name string, e *sync.Event) {
	a.handles.set(name, e)
	a.add(name, commands{"Wait": waiting(e.Wait), "Set": plain(e.Set), "Clear": plain(e.Clear), "IsSet": query(e.IsSet)})
}
