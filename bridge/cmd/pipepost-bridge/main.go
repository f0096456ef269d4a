// Command pipepost-bridge carries mailboxes and calls between machines over NATS.
// Run "pipepost-bridge help" for its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// version is set by the linker in a release.
var version = "devel"

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	context.AfterFunc(ctx, func() {
		stop()
		log.Info("stopping; a second signal ends the process at once")
	})
	cmd, err := newRoot(log).ExecuteContextC(ctx)
	if _, began := errors.AsType[runError](err); began {
		log.Error("failed", "error", err)
		os.Exit(1)
	} else if err != nil {
		fmt.Fprintf(os.Stderr, "pipepost-bridge: %v\nRun '%s --help' for usage.\n", err, cmd.CommandPath())
		os.Exit(2)
	}
}

// A runError is any error but one in the command line.
type runError struct{ error }

func runE(run func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		readEnvironment(cmd.Flags())
		if err := run(cmd, args); err != nil {
			return runError{err}
		}
		return nil
	}
}

func newRoot(log *slog.Logger) *cobra.Command {
	root := &cobra.Command{
		Use:     "pipepost-bridge",
		Version: version,
		Short:   "Carry Pipepost mailboxes and calls between machines over NATS",
		Long: `Carry Pipepost mailboxes and calls between machines over NATS.

Messages (export, import) arrive at least once. Calls (proxy, expose) run at most
once. On SIGTERM or SIGINT each command finishes what is in flight, then exits.`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		// pflag would repeat the whole of "-pSECRET".
		if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
			return fmt.Errorf("unknown flag %q", unknown.GetSpecifiedName())
		}
		return err
	})
	root.AddCommand(exportCommand(log), importCommand(log), exposeCommand(log), proxyCommand(log), serverCommand(log))
	return root
}

const variableKey = "variable"

// stringFlag defines a flag that falls back on an environment variable. The
// variable is not the flag's default, which --help would print.
func stringFlag(flags *pflag.FlagSet, value *string, name, short, variable, usage string) {
	flags.StringVarP(value, name, short, "", usage+" ($"+variable+")")
	flags.Lookup(name).Annotations = map[string][]string{variableKey: {variable}}
}

func readEnvironment(flags *pflag.FlagSet) {
	flags.VisitAll(func(f *pflag.Flag) {
		if variable := f.Annotations[variableKey]; variable != nil && !f.Changed {
			_ = f.Value.Set(os.Getenv(variable[0])) // any string will do
		}
	})
}
