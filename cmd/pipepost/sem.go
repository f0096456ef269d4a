package main

import (
	"context"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/sync"
)

func (a *app) sem() *cobra.Command {
	var (
		c    conflict
		perm fs.FileMode
		jobs int
	)
	cmd := &cobra.Command{
		Use:   "sem NAME -j N [flags] -- CMD...",
		Short: "Run a command, at most N at once",
		Long: `Run CMD with one of the named semaphore's N permits, in arrival order. The semaphore
is made if need be, and everyone must give the same N.

If sem is told to stop or is killed, the permit lasts until CMD and its descendants have
ended. After a second signal, sem waits only for CMD itself.`,
		Example: `  for f in ./*.log; do pipepost sem cpu -j 4 -- gzip -kf "$f" & done; wait
  pipepost sem builds -j 2 -n -E 75 -- make`,
		Annotations:       wrapper,
		Args:              thenCommand(nameAnd(0)),
		ValidArgsFunction: a.firstName(block.Semaphore),
		RunE: a.action(func(args []string) error {
			w, err := child.Wrap(args[1:])
			if err != nil {
				return err
			}
			s, err := a.openSemaphore(args[0], jobs, perm)
			if err != nil {
				return err
			}
			return a.runHolding(w, hold{
				Closer:  s,
				what:    fmt.Sprintf("a permit of %q", args[0]),
				take:    func(ctx context.Context) error { return s.Acquire(ctx, 1) },
				try:     func() (bool, error) { return s.TryAcquire(1) },
				release: func() error { return s.Release(1) },
			}, c, perm)
		}),
	}
	addFlag(cmd, &jobs, parseJobs, "jobs", "j", "", "the `number` of commands that may run at once, or 0 for one for each CPU")
	_ = cmd.MarkFlagRequired("jobs")
	c.addTo(cmd, "a permit")
	a.addPermIfNew(cmd, &perm)
	return cmd
}

// openSemaphore gives a new one a ceiling, which settles a race between two sizes.
// One that a program made need not have any.
func (a *app) openSemaphore(name string, permits int, perm fs.FileMode) (*sync.Semaphore, error) {
	opts := []sync.Option{sync.Dir(a.dir), sync.Perm(perm)}
	if o, _ := a.look(name); o.Semaphore == nil {
		opts = append(opts, sync.Ceiling(permits))
	} else if o.Permits != int64(permits) {
		return nil, fmt.Errorf(`semaphore %q has %s, not %d; to change that, run "%s" first`, name, count(o.Permits, "permit"), permits, a.advice("rm", name))
	}
	return sync.OpenSemaphore(name, permits, opts...)
}
