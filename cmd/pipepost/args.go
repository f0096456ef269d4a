package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/names"
)

const anyNumber = -1

// nameAnd accepts a name and then up to most arguments.
func nameAnd(most int) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) == 0 {
			return errors.New("NAME is missing")
		}
		if most != anyNumber && len(args) > 1+most {
			return fmt.Errorf("unexpected argument %q", args[1+most])
		}
		return checkName(args[0])
	}
}

func checkName(name string) error {
	if err := names.Check(name); err != nil {
		return fmt.Errorf("%q: %w", name, err)
	}
	return nil
}

// thenCommand accepts what before does, then "--" and a command.
func thenCommand(before cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		dash := cmd.ArgsLenAtDash()
		if dash < 0 || dash == len(args) {
			return errors.New(`the command to run must follow "--"`)
		}
		return before(cmd, args[:dash])
	}
}

func nothing(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected argument %q", args[0])
	}
	return nil
}

// objectNames offers the names of the objects of these kinds, or else of all.
func (a *app) objectNames(kinds ...block.Kind) cobra.CompletionFunc {
	return func(_ *cobra.Command, given []string, prefix string) (found []string, _ cobra.ShellCompDirective) {
		objects, _ := inspect.List(a.dir)
		for _, o := range objects {
			suits := len(kinds) == 0 || slices.Contains(kinds, o.Settings.Kind)
			if suits && strings.HasPrefix(o.Name, prefix) && !slices.Contains(given, o.Name) {
				found = append(found, cobra.CompletionWithDesc(o.Name, o.Kind))
			}
		}
		return found, cobra.ShellCompDirectiveNoFileComp
	}
}

// firstName is objectNames for the first argument alone.
func (a *app) firstName(kinds ...block.Kind) cobra.CompletionFunc {
	return func(cmd *cobra.Command, given []string, prefix string) ([]string, cobra.ShellCompDirective) {
		if len(given) > 0 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return a.objectNames(kinds...)(cmd, given, prefix)
	}
}
