package main

import (
	"cmp"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// An app holds what every command shares.
type app struct {
	dir string
	// started tells a command's failure from cobra's refusal of the command line.
	started bool
}

func run(args []string) int {
	a := new(app)
	root := a.root()
	root.SetArgs(args)
	cmd, err := root.ExecuteC()
	if err != nil && !a.started {
		err = usageError{err}
	}
	return conclude(cmd, err)
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "pipepost",
		Short: "Queues and locks for shell scripts",
		Long: `Pipepost gives shell scripts queues and locks that survive kill -9, and shows what
the processes that use them are doing. There is no daemon.

` + exitCodeHelp,
		Example: `  pipepost create jobs
  find . -name '*.log' -print0 | pipepost send jobs -0
  pipepost work jobs -j 4 --arg --no-wait -- gzip -kf --
  pipepost lock backup -- rsync -a src/ dst/`,
		Version:       findVersion(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().StringVar(&a.dir, "dir", "", "the `directory` of objects (default $PIPEPOST_DIR, or /tmp/pipepost-UID)")
	_ = root.MarkPersistentFlagDirname("dir")
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Messages", a.create(), a.send(), a.recv(), a.peek(), a.move(), a.seal(), a.work(), a.serve(), a.call())
	group("Taking turns", a.lock(), a.sem(), a.barrier(), a.event(), a.jobserver())
	group("Looking and tidying", a.ls(), a.stat(), a.top(), a.deadlocks(), a.rm(), a.gc())
	return root
}

// action makes a command's RunE.
func (a *app) action(do func(args []string) error) func(*cobra.Command, []string) error {
	return func(_ *cobra.Command, args []string) error {
		a.started = true
		return do(args)
	}
}

func findVersion() string {
	var module string
	if info, ok := debug.ReadBuildInfo(); ok {
		module = info.Main.Version
	}
	return cmp.Or(version, module, "(devel)")
}
