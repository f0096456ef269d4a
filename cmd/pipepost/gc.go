package main

import (
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
)

func (a *app) gc() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "gc",
		Short: "Reclaim what dead processes left",
		Long: `Remove the files of dead processes, and the mailboxes that they owned, and print the
names. Persistent mailboxes, locks and all that is in use stay.`,
		Example:           "  pipepost gc",
		Args:              nothing,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.action(func([]string) error {
			var removed []string
			root, err := names.FindRoot(a.dir)
			if err == nil {
				defer root.Close()
				removed, err = object.Sweep(root, true)
			}
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			if asJSON {
				return printJSON(append([]string{}, removed...))
			}
			for i, name := range removed {
				removed[i] = render.Escape(name, "")
			}
			return printLines(removed)
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the names as a JSON array")
	return cmd
}
