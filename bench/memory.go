package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// The limits on memory and growth.
const (
	// The runtime and timers allocate now and then, whatever the traffic.
	maxMallocs    = 0.001 // an operation
	maxIdleSpace  = 256 << 10
	maxIdleCPU    = 0.001 // of a core
	maxHeap       = 32 << 20
	maxSpaceRatio = 2   // files to payload, in a backlog
	maxCostRatio  = 1.5 // of the larger backlog to the smaller
	minSenderRate = 0.5 // of 64 senders to 4
)

// A finding is one figure held against its limit.
type finding struct {
	what, figure, limit string
	met                 bool
}

// A check examines one of our contenders.
type check struct {
	*row
	examine func(*bench, context.Context, *contender) ([]finding, error)
}

var lanesAndLock = slices.Concat(lanes, group{mutex})

var memoryChecks = []check{
	{&row{name: "Allocations", field: lanesAndLock}, (*bench).allocations},
	{&row{name: "Idle file space", field: lanesAndLock}, (*bench).idleSpace},
	{&row{name: "Idle CPU", field: group{idleReceivers, idleLockers}}, (*bench).idleCPU},
	{&row{name: "Backlog", field: lanes}, (*bench).backlogs},
	{&row{name: "Many senders", field: lanes}, (*bench).manySenders},
}

func (b *bench) runChecks(ctx context.Context, checks []check) error {
	for _, ch := range checks {
		if !b.chosen(ch.row) {
			continue
		}
		var rows [][]string
		for _, c := range b.entrants(ch.field) {
			findings, err := ch.examine(b, ctx, c)
			if err != nil {
				return fmt.Errorf("%s: %w", ch.name, err)
			}
			for _, f := range findings {
				rows = append(rows, []string{c.name, f.what, f.figure, f.limit, verdict(f.met)})
			}
		}
		b.table(ch.name, []string{"Ours", "Measure", "Figure", "Limit", "Verdict"}, rows)
	}
	return nil
}

// steadyRows returns the plain workloads that suit c.
func steadyRows(c *contender) []*row {
	if c == mutex {
		return []*row{loneLock}
	}
	return []*row{smallStream, largeStream, smallTrip}
}

func (b *bench) allocations(ctx context.Context, c *contender) (findings []finding, err error) {
	for _, r := range steadyRows(c) {
		out, err := b.takeTurn(ctx, c.job(r.workload), 2*b.turn, "")
		if err != nil {
			return nil, err
		}
		var mallocs uint64
		for _, n := range out.mallocs {
			mallocs += n
		}
		findings = append(findings, mallocFinding(r.name, mallocs, out.ops, 0))
	}
	return findings, nil
}

// structAllocations allows a receiver one for each string or slice, and a sender none.
func (b *bench) structAllocations(ctx context.Context, c *contender) (findings []finding, err error) {
	for _, s := range []struct {
		*row
		allowed uint64
	}{{tradeStream, 2}, {vectorStream, 1}} {
		out, err := b.takeTurn(ctx, c.job(s.workload), 2*b.turn, "")
		if err != nil {
			return nil, err
		}
		findings = append(findings,
			mallocFinding(s.name+", to send", out.mallocs[1], out.ops, 0),
			mallocFinding(s.name+", to receive", out.mallocs[0], out.ops, s.allowed))
	}
	return findings, nil
}

func mallocFinding(what string, mallocs, ops, allowed uint64) finding {
	each, limit := float64(mallocs)/float64(ops), float64(allowed)+maxMallocs
	return finding{what, fmt.Sprintf("%.4f each (%d in %d operations)", each, mallocs, ops), fmt.Sprintf("under %g", limit), each < limit}
}

// idleSpace looks at an object that is new, and again after traffic.
func (b *bench) idleSpace(ctx context.Context, c *contender) (findings []finding, err error) {
	r := largeStream
	if c == mutex {
		r = sharedLock
	}
	err = withSession(ctx, c.job(r.workload), func(s *session) error {
		fresh, err := s.space()
		if err != nil {
			return err
		}
		if _, err := s.phase(b.warmUp(), ""); err != nil {
			return err
		}
		used, err := b.settledSpace(s, fmt.Sprintf("after %q", r.name))
		findings = []finding{spaceFinding("new", fresh), used}
		return err
	})
	return findings, err
}

func spaceFinding(what string, bytes int64) finding {
	return finding{what, size(bytes), "at most " + size[int64](maxIdleSpace), bytes <= maxIdleSpace}
}

// idleTime is how long idleness is watched. Space has twice as long to come back.
func (b *bench) idleTime() time.Duration { return 10 * b.turn }

// settledSpace waits for the files of a session at rest to shrink.
func (b *bench) settledSpace(s *session, what string) (finding, error) {
	for until := now() + 2*b.idleTime(); ; {
		bytes, err := s.space()
		if f := spaceFinding(what, bytes); err != nil || f.met || now() >= until {
			return f, err
		}
		if err := s.rest(b.turn / 5); err != nil {
			return finding{}, err
		}
	}
}

// space returns the bytes allocated to what the library keeps in the directory.
func (s *session) space() (bytes int64, err error) {
	err = filepath.WalkDir(s.dir, func(path string, entry fs.DirEntry, err error) error {
		var stat syscall.Stat_t
		if err == nil && path != s.dir && entry.Name() != counterFile {
			err = syscall.Lstat(path, &stat)
		}
		bytes += stat.Blocks * 512
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	return bytes, err
}

func (b *bench) manySenders(ctx context.Context, c *contender) ([]finding, error) {
	var costs [2][]float64
	for round := range min(b.rounds, 3) {
		for i, senders := range []int{4, 64} {
			j := c.job(smallStream.from(senders))
			// A longer turn, since each of 64 processes must first meet the others.
			out, err := b.takeTurn(ctx, j, 6*b.turn, b.profileName(c, fmt.Sprint(senders, " senders"), round))
			if err != nil {
				return nil, err
			}
			costs[i] = append(costs[i], out.cost)
		}
	}
	few, many := median(costs[0]), median(costs[1])
	return []finding{{
		"throughput of 64 processes to that of 4",
		fmt.Sprintf("%.2f× (%s against %s a message)", few/many, duration(many), duration(few)),
		fmt.Sprintf("at least %g×", minSenderRate), few/many >= minSenderRate,
	}}, nil
}
