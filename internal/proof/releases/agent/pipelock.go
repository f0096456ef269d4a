package agent

import (
	"context"

	"github.com/pipepost/pipepost/sync/pipelock"
)

// The name of a pipelock object is a path in the agent's working directory.
func (a *agent[T]) pipelockPackage() commands {
	return commands{
		"OpenMutex": opener(a.adoptPipeMutex, func(_ context.Context, name string, _ []string) (*pipelock.Mutex, error) {
			return pipelock.OpenMutex(libraryName(name), pipelock.Plain)
		}),
		"OpenSemaphore": opener(a.adoptPipeSemaphore, func(_ context.Context, name string, args []string) (*pipelock.Semaphore, error) {
			return pipelock.OpenSemaphore(libraryName(name), number(args[0]))
		}),
		"OpenCond": opener(a.adoptPipeCond, func(_ context.Context, name string, _ []string) (*pipelock.Cond, error) {
			return pipelock.OpenCond(libraryName(name))
		}),
		"InheritMutex":     inheritor(a.adoptPipeMutex, pipelock.InheritMutex),
		"InheritSemaphore": inheritor(a.adoptPipeSemaphore, pipelock.InheritSemaphore),
		"InheritCond":      inheritor(a.adoptPipeCond, pipelock.InheritCond),
	}
}

func (a *agent[T]) adoptPipeMutex(name string, m *pipelock.Mutex) {
	a.handles.set(name, m)
	a.add(name, commands{"Lock": waiting(m.Lock), "Unlock": plain(m.Unlock), "Close": plain(m.Close)})
}

func (a *agent[T]) adoptPipeSemaphore(name string, s *pipelock.Semaphore) {
	a.handles.set(name, s)
	a.add(name, commands{"Wait": waiting(s.Wait), "Post": plain(s.Post)})
}

func (a *agent[T]) adoptPipeCond(name string, c *pipelock.Cond) {
	a.handles.set(name, c)
	a.add(name, commands{
		"Signal": plain(c.Signal), "Broadcast": plain(c.Broadcast),
		"Wait": func(ctx context.Context, args []string) string {
			return status(c.Wait(ctx, a.handles.get(args[0]).(*pipelock.Mutex)))
		},
	})
}
