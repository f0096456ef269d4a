package main

import (
	"context"
	"fmt"

	"github.com/pipepost/pipepost/mailbox"
)

// A backlog is what it took to fill an unbounded mailbox and then drain it.
type backlog struct {
	cost    float64 // nanoseconds to send and to receive a message
	heap    uint64  // of the hungrier process
	space   int64   // when full
	drained finding
}

func (b *bench) backlogs(ctx context.Context, c *contender) ([]finding, error) {
	// The smaller is over so soon that it runs on both sides of the larger.
	var runs [3]backlog
	for i, count := range []uint64{b.backlog / 10, b.backlog, b.backlog / 10} {
		j := c.job(stream(smallSize, mailbox.Unbounded))
		if err := withSession(ctx, j, func(s *session) (err error) {
			if runs[i], err = s.fillAndDrain(count, b.profileName(c, fmt.Sprint("backlog ", count), i)); err == nil && count == b.backlog {
				runs[i].drained, err = b.settledSpace(s, "files once drained")
			}
			return err
		}); err != nil {
			return nil, err
		}
	}
	large, small := runs[1], (runs[0].cost+runs[2].cost)/2
	spaceRatio := float64(large.space) / float64(b.backlog*smallSize)
	return []finding{
		{fmt.Sprintf("heap with %d messages", b.backlog), size(large.heap), "under " + size[uint64](maxHeap), large.heap < maxHeap},
		{
			"files to payload", fmt.Sprintf("%.2f× (%s)", spaceRatio, size(large.space)),
			fmt.Sprintf("under %d×", maxSpaceRatio), spaceRatio < maxSpaceRatio,
		},
		large.drained,
		costFinding(fmt.Sprintf("cost of a message, to that with %d", b.backlog/10), large.cost, small, maxCostRatio),
	}, nil
}

func (s *session) fillAndDrain(count uint64, profile string) (run backlog, err error) {
	sent, err := s.alone(1, order{Count: count, Profile: s.profileFile(profile, 1)})
	if err != nil {
		return run, err
	}
	if run.space, err = s.space(); err != nil {
		return run, err
	}
	received, err := s.alone(0, order{Profile: s.profileFile(profile, 0)})
	run.cost = float64(sent.End-sent.Start+received.End-received.Start) / float64(count)
	run.heap = max(sent.Heap, received.Heap)
	return run, err
}
