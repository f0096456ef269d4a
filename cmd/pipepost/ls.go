package main

import "github.com/spf13/cobra"

func (a *app) ls() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "ls",
		Short: "List the objects, and who owns, holds and waits for them",
		Long: `List the objects, and who owns, holds and waits for them. DEPTH is a mailbox's
messages, how far a topic's slowest subscriber is behind, a semaphore's permits in use,
or a barrier's arrivals, over the most there can be. Rates are measured over a tenth of
a second. Looking changes nothing.`,
		Example:           "  pipepost ls\n  pipepost ls --json",
		Args:              nothing,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.action(func([]string) error {
			objects, err := withRates(a.list)
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(objects)
			case len(objects) == 0:
				return nil
			}
			return printLines(overview(objects))
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON array")
	return cmd
}
