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
	rows := flags.String("run", "", "run only the rows whose names match this `regexp`, in any case")
	only := flags.String("only", "", "run only the contenders whose names match this `regexp`, in any case")
	flags.IntVar(&b.rounds, "rounds", 5, "turns for each contender in a row")
	flags.DurationVar(&b.turn, "time", 150*time.Millisecond, "measured time of one turn")
	flags.Uint64Var(&b.backlog, "backlog", 10_000_000, "`messages` in the larger backlog; the smaller has a tenth")
	flags.IntVar(&b.waiters, "waiters", 10_000, "`goroutines` in the larger crowd of idle waiters")
	flags.StringVar(&b.profile, "cpuprofile", "", "profile Pipepost's processes, into `prefix`.ROW.CONTENDER.ROUND.ROLE.prof")
	chart := flags.String("chart", "", "draw the rows that have targets into this SVG `file`")
	err := flags.Parse(args)
	switch {
	case err != nil:
		return err
	case flags.NArg() > 0:
		return fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case b.rounds < 1 || b.turn <= 0 || b.waiters < 1 || b.backlog < 10:
		return errors.New("-rounds, -time and -waiters must be positive, and -backlog at least 10")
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
	if err := b.checkChoice(); err != nil {
		return err
	}
	if err := b.runAll(ctx); err != nil || *chart == "" {
		return err
	}
	return b.drawChart(*chart)
}

func everyRow() []*row { return slices.Concat(targetRows, checkRows(), reportRows) }

// checkChoice lists what there is to choose from if -run and -only leave nothing.
func (b *bench) checkChoice() error {
	var menu strings.Builder
	for _, r := range everyRow() {
		if b.chosen(r) {
			return nil
		}
		fmt.Fprintf(&menu, "\n  %s: %s", r.name, names(r.field))
	}
	return fmt.Errorf("nothing in this build matches -run and -only; the rows and their contenders are:%s", &menu)
}

func (b *bench) chosen(r *row) bool { return b.run.MatchString(r.name) && len(b.entrants(r.field)) > 0 }

func (b *bench) runAll(ctx context.Context) error {
	b.section("Time for one message, round trip or lock")
	if err := b.runRows(ctx, targetRows); err != nil {
		return err
	}
	b.section("Targets")
	b.printTargets(targets)
	b.section("Memory and growth")
	if err := b.runChecks(ctx); err != nil {
		return err
	}
	b.section("Without a target")
	if err := b.runRows(ctx, reportRows); err != nil {
		return err
	}
	b.section("The lanes beside a Unix socket")
	b.printTargets(socketTargets)
	b.section("Hardware and settings")
	b.printMachine()
	return nil
}

func (b *bench) runRows(ctx context.Context, rows []*row) error {
	for _, r := range rows {
		if !b.chosen(r) {
			continue
		}
		if err := b.measure(ctx, r); err != nil {
			return err
		}
		b.printRow(r)
	}
	return nil
}
