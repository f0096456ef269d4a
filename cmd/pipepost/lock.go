package main

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/sync"
)

const abandonedVariable = "PIPEPOST_ABANDONED"

func (a *app) lock() *cobra.Command {
	var (
		c      conflict
		perm   fs.FileMode
		shared bool
	)
	cmd := &cobra.Command{
		Use:   "lock NAME [flags] -- CMD...",
		Short: "Run a command under a lock",
		Long: `Run CMD under the named lock, which is made if need be. Waiters go in arrival order.
If the last holder died, lock says so and sets $PIPEPOST_ABANDONED to 1 for CMD.

If lock is told to stop or is killed, the lock lasts until CMD and its descendants have
ended. After a second signal, lock waits only for CMD itself.`,
		Example: `  pipepost lock backup -- rsync -a src/ dst/
  pipepost lock backup --shared -- du -s dst
  pipepost lock backup -n -E 0 -- rsync -a src/ dst/`,
		Annotations:       wrapper,
		Args:              thenCommand(nameAnd(0)),
		ValidArgsFunction: a.firstName(block.Mutex, block.RWMutex),
		RunE: a.action(func(args []string) error {
			w, err := child.Wrap(args[1:])
			if err != nil {
				return err
			}
			m, err := a.openLock(args[0], shared, perm)
			if err != nil {
				return err
			}
			h := hold{Closer: m, what: fmt.Sprintf("lock %q", args[0]), take: m.Lock, try: m.TryLock, release: m.Unlock}
			if rw, ok := m.(*sync.RWMutex); ok && shared {
				h.take, h.try, h.release = rw.RLock, rw.TryRLock, rw.RUnlock
			}
			h.taken = func() {
				_ = os.Unsetenv(abandonedVariable) // it would be about an outer lock
				if m.Abandoned() {
					remark("the last holder of lock %q died; what it guards may be half changed", args[0])
					w.Env = append(os.Environ(), abandonedVariable+"=1")
				}
			}
			return a.runHolding(w, h, c, perm)
		}),
	}
	cmd.Flags().BoolVarP(&shared, "shared", "s", false, "share the lock with others who use --shared")
	c.addTo(cmd, "the lock")
	a.addPermIfNew(cmd, &perm)
	return cmd
}

type locker interface {
	io.Closer
	Lock(context.Context) error
	Unlock() error
	TryLock() (bool, error)
	Abandoned() bool
}

// openLock makes a read-write mutex, but takes a plain one that a program made.
func (a *app) openLock(name string, shared bool, perm fs.FileMode) (locker, error) {
	if o, _ := a.look(name); o.Settings.Kind != block.Mutex {
		return sync.OpenRWMutex(name, sync.Dir(a.dir), sync.Perm(perm))
	}
	if shared {
		return nil, fmt.Errorf("%q is a plain mutex, and --shared needs a read-write one", name)
	}
	return sync.OpenMutex(name, sync.Dir(a.dir), sync.Perm(perm))
}
