package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

func main() {
	workIfAsked()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	b := &bench{out: out, results: map[*row][]*result{}}
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	groupNames := flags.String("group", "", "run only the groups in this comma-separated `list`: structs, quiet, services, topics, durable, busy, crowds, memory, other")
	beside := flags.String("beside", "", "run only streams and round trips, by turns with those of this git `revision`")
	rows := flags.String("run", "", "run only the rows whose names match this `regexp`, in any case")
	only := flags.String("only", "", "run only the contenders whose names match this `regexp`, in any case")
	flags.IntVar(&b.rounds, "rounds", 5, "turns for each contender in a row")
	flags.DurationVar(&b.turn, "time", 150*time.Millisecond, "measured time of one turn")
	flags.Uint64Var(&b.backlog, "backlog", 10_000_000, "`messages` in the larger backlog; the smaller has a tenth")
	flags.IntVar(&b.waiters, "waiters", 10_000, "`goroutines` in a crowd; the other crowds keep their proportion to it")
	flags.DurationVar(&b.limit, "limit", 10*time.Second, "time after which a crowd is stopped, and counts as a miss")
	flags.StringVar(&b.profile, "cpuprofile", "", "profile Pipepost's processes, into `prefix`.ROW.CONTENDER.ROUND.ROLE.prof")
	chart := flags.String("chart", "", "draw the main rows into this SVG `file`")
	err := flags.Parse(args)
	switch {
	case err != nil:
		return err
	case flags.NArg() > 0:
		return fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case b.rounds < 1 || b.turn <= 0 || b.limit <= 0 || b.waiters < 1 || b.backlog < 10:
		return errors.New("-rounds, -time, -limit and -waiters must be positive, and -backlog at least 10")
	case *beside != "" && *groupNames != "":
		return errors.New("-beside has rows of its own, so it cannot go with -group")
	}
	if b.run, err = regexp.Compile("(?i)" + *rows); err != nil {
		return fmt.Errorf("-run: %w", err)
	}
	if b.only, err = regexp.Compile("(?i)" + *only); err != nil {
		return fmt.Errorf("-only: %w", err)
	}
	if b.profile != "" { // workers run in another directory
		if b.profile, err = filepath.Abs(b.profile); err != nil {
			return err
		}
	}
	if b.groups, err = chooseGroups(*groupNames); err != nil {
		return err
	}
	if *beside != "" {
		dir, err := os.MkdirTemp("", "pipepost-bench-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		g, err := besideGroup(ctx, *beside, dir)
		if err != nil {
			return err
		}
		b.groups = []rowGroup{g}
	}
	if err := b.checkChoice(); err != nil {
		return err
	}
	if err := b.runAll(ctx); err != nil || *chart == "" {
		return err
	}
	return b.drawChart(*chart)
}

func chooseGroups(list string) (groups []rowGroup, err error) {
	if list == "" {
		return allGroups, nil
	}
	for name := range strings.SplitSeq(list, ",") {
		i := slices.IndexFunc(allGroups, func(g rowGroup) bool { return g.name == name })
		if i < 0 {
			return nil, fmt.Errorf("-group: there is no group %q; -h lists them", name)
		}
		groups = append(groups, allGroups[i])
	}
	return groups, nil
}

// checkChoice lists what there is to choose from if -run and -only leave nothing.
func (b *bench) checkChoice() error {
	var menu strings.Builder
	for _, g := range b.groups {
		fmt.Fprintf(&menu, "\n%s", g.name)
		for _, r := range g.everyRow() {
			if b.chosen(r) {
				return nil
			}
			fmt.Fprintf(&menu, "\n  %s: %s", r.name, names(r.field))
		}
	}
	return fmt.Errorf("nothing in this build matches -run and -only; the rows and their contenders are:%s", &menu)
}

func (b *bench) chosen(r *row) bool { return b.run.MatchString(r.name) && len(b.entrants(r.field)) > 0 }

func (b *bench) runAll(ctx context.Context) error {
	for _, g := range b.groups {
		b.section(g.title)
		if err := b.runRows(ctx, g.rows); err != nil {
			return err
		}
		b.printTargets(g.targets)
		if err := b.runChecks(ctx, g.checks); err != nil {
			return err
		}
	}
	b.section("Hardware and settings")
	b.printMachine()
	return nil
}

func (b *bench) runRows(ctx context.Context, rows []*row) error {
	for _, r := range rows {
		if !b.chosen(r) {
			continue
		}
		switch err := b.measure(ctx, r); {
		case errors.Is(err, errNoQuota):
			b.printTitle(r.name)
			fmt.Fprintf(b.out, "Left out: %v.\n\n", err)
		case err != nil:
			return err
		default:
			b.printRow(r)
		}
	}
	return nil
}
