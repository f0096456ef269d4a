package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A bench is one run: its settings, and the figures so far.
type bench struct {
	out       io.Writer
	groups    []rowGroup
	run, only *regexp.Regexp
	rounds    int
	turn      time.Duration
	backlog   uint64        // messages in the larger backlog
	waiters   int           // goroutines in a crowd
	limit     time.Duration // for one crowd
	profile   string        // prefix of the CPU profiles, if any

	results map[*row][]*result
	heading string // printed before the next table
}

// A result is one contender's turns at one row.
type result struct {
	*contender
	costs []float64 // nanoseconds an operation, one for each turn
	trips distribution
}

func (r *result) median() float64 { return median(r.costs) }

// A statistic is the figure by which a target compares results.
type statistic string

const (
	usual statistic = ""      // the median of the turns
	p99   statistic = ", p99" // of the round trips of all turns
)

// figure reports false if there were too few round trips to tell.
func (r *result) figure(by statistic) (float64, bool) {
	if by == p99 {
		return r.trips.tail(100)
	}
	return r.median(), true
}

func byMedian(a, b *result) int { return cmp.Compare(a.median(), b.median()) }

// entrants returns those of a field that are built in and asked for.
func (b *bench) entrants(field group) group {
	return slices.DeleteFunc(slices.Clone(field), func(c *contender) bool {
		return c.open == nil || !b.only.MatchString(c.name)
	})
}

// measure has the contenders take turns, with another going first in each round.
func (b *bench) measure(ctx context.Context, r *row) error {
	var results []*result
	for _, c := range b.entrants(r.field) {
		results = append(results, &result{contender: c, trips: distribution{}})
	}
	for round := range b.rounds {
		for i := range results {
			res := results[(round+i)%len(results)]
			out, err := b.takeTurn(ctx, res.job(r.workload), time.Duration(r.stretch)*b.turn, b.profileName(res.contender, r.name, round))
			if err != nil {
				return fmt.Errorf("%s: %w", r.name, err)
			}
			res.costs = append(res.costs, out.cost)
			res.trips.merge(out.trips)
		}
	}
	b.results[r] = results
	return nil
}

func (b *bench) warmUp() time.Duration { return b.turn / 5 }

// takeTurn starts fresh processes, warms them up, and measures one phase of d.
func (b *bench) takeTurn(ctx context.Context, j job, d time.Duration, profile string) (out outcome, err error) {
	err = withSession(ctx, j, func(s *session) error {
		// A stream goes round its ring, so that no page is first touched while timed.
		for d := b.warmUp() + 1; s.ops == 0 || j.Kind == streaming && int(s.ops) < 2*j.Capacity; d *= 2 {
			if _, err = s.phase(d, ""); err != nil {
				return err
			}
		}
		out, err = s.phase(d, profile)
		return err
	})
	return out, err
}

// result returns c's figures at a row, or nil if it did not run.
func (b *bench) result(r *row, c *contender) *result {
	for _, res := range b.results[r] {
		if res.contender == c {
			return res
		}
	}
	return nil
}

// profileName returns how the profiles of a turn begin, or "" for a peer or a warm-up.
func (b *bench) profileName(c *contender, work string, round int) string {
	if b.profile == "" || !c.ours || round < 0 {
		return ""
	}
	return fmt.Sprintf("%s.%s.%s.%d", b.profile, slug(work), slug(c.name), round+1)
}

var word = regexp.MustCompile(`[a-z0-9]+`)

func slug(name string) string {
	return strings.Join(word.FindAllString(strings.ToLower(name), -1), "-")
}
