package main

import (
	"slices"
	"time"
)

// An outcome is one phase, over all parties.
type outcome struct {
	ops     uint64
	mallocs []uint64 // by party
	cost    float64  // nanoseconds an operation
	trips   distribution
}

// profileFile returns "" unless there is a profile name and the party is one of the first two.
func (s *session) profileFile(name string, party int) string {
	if name == "" || party > 1 {
		return ""
	}
	return name + "." + s.job.Kind.roles()[party] + ".prof"
}

// phase has all parties work for d.
func (s *session) phase(d time.Duration, profile string) (outcome, error) {
	return s.phaseOf(order{}, d, profile)
}

// phaseOf is phase with an order that says what the work is.
func (s *session) phaseOf(o order, d time.Duration, profile string) (outcome, error) {
	// Time for every order to arrive, so that all parties start together.
	start := now() + time.Millisecond + time.Duration(len(s.workers))*100*time.Microsecond
	for party, w := range s.workers {
		o.Start, o.Until, o.Profile = start, start+d, s.profileFile(profile, party)
		if party == 0 && s.job.Kind != locking && o.Operation == "" {
			o.Start = 0 // a receiver is waiting before the first message is sent
		}
		w.tell(o)
	}
	reports, err := s.collect(s.workers, d)
	if err != nil {
		return outcome{}, err
	}
	return s.total(reports)
}

func (s *session) total(reports []report) (outcome, error) {
	var out outcome
	var starts, ends []time.Duration
	for party, r := range reports {
		out.mallocs = append(out.mallocs, r.Mallocs)
		ends = append(ends, r.End)
		if !s.job.receives(party) {
			out.ops += r.Ops
			starts = append(starts, r.Start)
		}
	}
	s.ops += out.ops
	took := slices.Max(ends) - slices.Min(starts)
	switch s.job.Kind {
	case roundTrip:
		took, out.trips = reports[1].Timed, reports[1].Trips
	case crowding:
		took, out.ops = reports[0].Timed+reports[1].Timed, reports[0].Ops+reports[1].Ops
	case locking:
		if err := checkCounter(s.dir, s.ops); err != nil {
			return out, err
		}
	}
	out.cost = float64(took) / float64(out.ops)
	return out, nil
}
