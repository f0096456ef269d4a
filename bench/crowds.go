package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
)

// The limits on what a crowd may cost.
const (
	maxCrowdRatio     = 1.5 // for each of a large crowd, to each of a small one
	maxAftermathRatio = 1.2 // on an object that had a crowd, to a new one
	maxBystanderRatio = 2   // among many that do nothing, to among few
)

var (
	crowdKinds = group{sendCrowd, receiveCrowd, lockCrowd, callCrowd, loanCrowd}
	crowdWork  = workload{Kind: crowding, Parties: 2}

	crowdChecks = []check{
		{&row{name: "Cost for each of a crowd", field: crowdKinds}, (*bench).crowdGrowth},
		{&row{name: "After a crowd", field: crowdKinds}, (*bench).aftermath},
		{&row{name: "Among quiet senders", field: group{amongSenders}}, (*bench).quietSenders},
		{&row{name: "Opening among many objects", field: group{amongObjects}}, (*bench).manyObjects},
	}
)

// share returns -waiters divided by n. Every crowd's size follows that flag.
func (b *bench) share(n int) int { return max(1, b.waiters/n) }

// costFinding holds one cost against a multiple of another.
func costFinding(what string, cost, base, limit float64) finding {
	// Rounded up, so that a miss never reads as the limit.
	figure := fmt.Sprintf("%.2f× (%s against %s)", math.Ceil(100*cost/base)/100, duration(cost), duration(base))
	return finding{what, figure, fmt.Sprintf("at most %g×", limit), cost/base <= limit}
}

func (b *bench) tooSlow(what string, limit float64) finding {
	return finding{what, fmt.Sprintf("not done in %v", b.limit), fmt.Sprintf("at most %g×", limit), false}
}

// passCrowd takes one crowd of n through the used object, and returns the cost
// for each. It gives errHung if that takes longer than -limit.
func (b *bench) passCrowd(s *session, n int, profile string) (float64, error) {
	// A few go first, so that what happens only once is not charged to the crowd.
	if _, err := s.phaseOf(order{Object: usedObject, Count: uint64(b.share(1000))}, 0, ""); err != nil {
		return 0, err
	}
	s.patience = b.limit
	start := now()
	out, err := s.phaseOf(order{Object: usedObject, Count: uint64(n)}, 0, profile)
	s.patience = defaultPatience
	if err == nil && now()-start > b.limit { // the reports and the time limit came together
		err = errHung
	}
	return out.cost, err
}

// crowdGrowth gives every crowd fresh processes. A small one goes before each large one.
func (b *bench) crowdGrowth(ctx context.Context, c *contender) (findings []finding, err error) {
	small, large := b.share(10), []int{b.waiters, 6 * b.waiters}
	costs, late := map[int][]float64{}, map[int]bool{}
	for range min(b.rounds, 3) {
		for _, n := range []int{small, large[0], small, large[1]} {
			if late[n] {
				continue
			}
			err := withSession(ctx, c.job(crowdWork), func(s *session) error {
				cost, err := b.passCrowd(s, n, b.profileName(c, fmt.Sprint("crowd of ", n), len(costs[n])))
				costs[n] = append(costs[n], cost)
				return err
			})
			if late[n] = errors.Is(err, errHung); err != nil && !late[n] {
				return nil, err
			}
		}
	}
	for _, n := range large {
		what := fmt.Sprintf("each of %d, to each of %d", n, small)
		if late[n] || late[small] {
			findings = append(findings, b.tooSlow(what, maxCrowdRatio))
		} else {
			findings = append(findings, costFinding(what, median(costs[n]), median(costs[small]), maxCrowdRatio))
		}
	}
	return findings, nil
}

// aftermath has the same processes work by turns on an object that has had a crowd, and on one that has not.
func (b *bench) aftermath(ctx context.Context, c *contender) (findings []finding, err error) {
	after := fmt.Sprintf("after %d, to new", b.waiters)
	err = withSession(ctx, c.job(crowdWork), func(s *session) error {
		if _, err := b.passCrowd(s, b.waiters, ""); errors.Is(err, errHung) {
			findings = []finding{b.tooSlow(after, maxAftermathRatio)}
			return nil
		} else if err != nil {
			return err
		}
		few := uint64(b.share(100))
		for _, operation := range slices.Concat([]string{""}, operationsOf(c)) {
			what := cmp.Or(operation, fmt.Sprint("each of a crowd of ", few))
			costs, err := b.byTurns(func(side, round int) (outcome, error) {
				o := order{Object: [2]string{newObject, usedObject}[side], Operation: operation, Count: few}
				return s.phaseOf(o, b.turn/5, b.profileName(c, what+" "+o.Object, round))
			})
			if err != nil {
				return err
			}
			findings = append(findings, costFinding(what+", "+after, costs[1], costs[0], maxAftermathRatio))
		}
		return nil
	})
	return findings, err
}

// byTurns returns the median cost of each of two sides. Round -1 warms them up.
func (b *bench) byTurns(turn func(side, round int) (outcome, error)) ([2]float64, error) {
	var costs [2][]float64
	for round := -1; round < b.rounds; round++ {
		for i := range costs {
			side := (round + i) & 1
			out, err := turn(side, round)
			if err != nil {
				return [2]float64{}, err
			}
			costs[side] = append(costs[side], out.cost)
		}
	}
	return [2]float64{median(costs[0][1:]), median(costs[1][1:])}, nil
}

func (b *bench) quietSenders(ctx context.Context, c *contender) (findings []finding, err error) {
	for _, r := range []*row{smallStream, smallTrip} {
		f, err := b.amongBystanders(ctx, c, r.name, r.workload, b.share(1000), b.share(10))
		if err != nil {
			return nil, err
		}
		findings = append(findings, f)
	}
	return findings, nil
}

func (b *bench) manyObjects(ctx context.Context, c *contender) ([]finding, error) {
	f, err := b.amongBystanders(ctx, c, "A name", crowdWork, b.share(100), b.share(10))
	return []finding{f}, err
}

// amongBystanders keeps both sessions for all their turns, since they are slow to set up.
func (b *bench) amongBystanders(ctx context.Context, c *contender, what string, w workload, few, many int) (f finding, err error) {
	small, large := c.job(w), c.job(w)
	small.Waiters, large.Waiters = few, many
	err = withSession(ctx, small, func(first *session) error {
		return withSession(ctx, large, func(second *session) error {
			costs, err := b.byTurns(func(side, round int) (outcome, error) {
				s := [2]*session{first, second}[side]
				return s.phase(b.turn, b.profileName(c, fmt.Sprint(what, " among ", s.job.Waiters), round))
			})
			f = costFinding(fmt.Sprintf("%s, among %d to among %d", what, many, few), costs[1], costs[0], maxBystanderRatio)
			return err
		})
	})
	return f, err
}
