package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

func (a *app) rm() *cobra.Command {
	var missingIsFine bool
	cmd := &cobra.Command{
		Use:   "rm NAME...",
		Short: "Remove objects",
		Long: `Remove the named objects, damaged ones too. A mailbox or a topic goes with its messages,
even if it is in use. A lock or other object that is held or waited on stays.`,
		Example:           "  pipepost rm -f jobs jobs.dead",
		Args:              nameAnd(anyNumber),
		ValidArgsFunction: a.objectNames(),
		RunE: a.action(func(args []string) (result error) {
			for _, name := range args {
				if err := a.remove(name); err != nil && (!missingIsFine || !errors.Is(err, fs.ErrNotExist)) {
					remark("%v", err)
					result = exitFailure
				}
			}
			return result
		}),
	}
	cmd.Flags().BoolVarP(&missingIsFine, "force", "f", false, "pass over names that do not exist")
	return cmd
}

func (a *app) remove(name string) error {
	o, err := a.look(name)
	switch kind := o.Settings.Kind; {
	case err != nil:
	case o.State == inspect.Dead:
		// Whoever opens such a name clears it, and then finds nothing.
		if err = mailbox.Remove(name, mailbox.Dir(a.dir)); errors.Is(err, fs.ErrNotExist) {
			return nil
		}
	case kind == block.Process || kind == block.Listener:
		err = fmt.Errorf("remove %q: it is the name of a running %s, and ends with that", name, kind)
	case kind.IsLock():
		if err = sync.Remove(name, sync.Dir(a.dir)); errors.Is(err, sync.ErrBusy) {
			err = fmt.Errorf(`%w; "%s" says by whom`, err, a.advice("stat", name))
		}
	default:
		err = mailbox.Remove(name, mailbox.Dir(a.dir))
	}
	return err
}
