package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/inspect"
)

func (a *app) deadlocks() *cobra.Command {
	var (
		asJSON, asDot bool
		settle        time.Duration
	)
	cmd := &cobra.Command{
		Use:   "deadlocks",
		Short: "Print each cycle of processes that wait for one another",
		Long: `Print each cycle of who waits for whom, and exit with 4 if there is any. A cycle that
a running process could break is left out.

It sees processes, not goroutines: one that waits is taken to release nothing
meanwhile. For a program that holds and waits in different goroutines, set --settle
above its longest hold.`,
		Example:           "  pipepost deadlocks\n  pipepost deadlocks --dot > deadlocks.dot",
		Args:              nothing,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.action(func([]string) error {
			cycles, err := inspect.Deadlocks(a.dir, settle)
			switch {
			case err != nil:
			case asJSON:
				err = printJSON(cycles)
			case asDot:
				err = printLines(dot(cycles))
			case len(cycles) == 0:
				remark("no deadlock")
			default:
				err = printLines(describeCycles(cycles))
			}
			if err == nil && len(cycles) > 0 {
				return exitDeadlock
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON array of cycles")
	cmd.Flags().BoolVar(&asDot, "dot", false, "print a graph for Graphviz")
	cmd.MarkFlagsMutuallyExclusive("json", "dot")
	addFlag(cmd, &settle, parseDuration, "settle", "", "250ms", "report only a cycle that is unchanged for this `time`")
	return cmd
}

func describeStep(s inspect.Step) string {
	if s.Relation == inspect.Runs {
		return "waits for its command"
	}
	return fmt.Sprintf("waits for %s %q, %s", s.Kind, s.Object, s.Relation)
}

func describeCycles(cycles []inspect.Cycle) (lines []string) {
	for n, c := range cycles {
		lines = append(lines, fmt.Sprintf("deadlock %d:", n+1))
		for i, s := range c {
			lines = append(lines, "  "+render.Escape(who(s.Process), ""), fmt.Sprintf("    %s %d", describeStep(s), c[(i+1)%len(c)].PID))
		}
	}
	return lines
}

func dot(cycles []inspect.Cycle) []string {
	label := func(text string) string {
		return `[label="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(render.Escape(text, "")) + `"];`
	}
	lines := []string{"digraph deadlocks {", "  node [shape=box];"}
	add := func(format string, args ...any) {
		if line := fmt.Sprintf(format, args...); !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	for _, c := range cycles {
		for i, s := range c {
			add("  %d %s", s.PID, label(who(s.Process)))
			add("  %d -> %d %s", s.PID, c[(i+1)%len(c)].PID, label(describeStep(s)))
		}
	}
	return append(lines, "}")
}
