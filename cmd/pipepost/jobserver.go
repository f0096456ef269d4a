package main

import (
	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/sync/jobserver"
)

func (a *app) jobserver() *cobra.Command {
	var jobs int
	cmd := &cobra.Command{
		Use:   "jobserver -j N -- CMD...",
		Short: "Give the make and cargo runs under a command one pool of jobs",
		Long: `Run CMD with a pool of N job slots, offered through $MAKEFLAGS. Run make without -j,
or it leaves the pool. As under make itself, each client that CMD starts brings one
slot of its own, so K at once can run N+K-1 jobs.`,
		Example:     "  pipepost jobserver -j 8 -- sh -c 'make -C a && make -C b'",
		Annotations: wrapper,
		Args:        thenCommand(nothing),
		RunE: a.action(func(args []string) error {
			w, err := child.Wrap(args)
			if err != nil {
				return err
			}
			pool, err := jobserver.New(jobs)
			if err != nil {
				return err
			}
			defer pool.Close()
			w.MakeRoom()
			if err := pool.Configure(w.Cmd); err != nil {
				return err
			}
			status, err := w.Run()
			if err != nil {
				return err
			}
			return endAs(status)
		}),
	}
	addFlag(cmd, &jobs, parseJobs, "jobs", "j", "", "the `number` of jobs that may run at once, or 0 for one for each CPU")
	_ = cmd.MarkFlagRequired("jobs")
	return cmd
}
