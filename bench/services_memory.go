package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/pipepost/pipepost/mailbox/rpc"
)

const (
	maxMapGrowth    = 1.25 // of the memory for ten times the requests
	maxStreamsCPU   = 0.01 // of a core
	maxStreamMemory = 256 << 10
	// itemsBeforeIdle fills a stream's window more than once.
	itemsBeforeIdle = 3000
)

// memory returns the sum of some sizes in the status of a worker's process.
func (w *worker) memory(fields ...string) (bytes int64, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", w.pid))
	if err != nil {
		return 0, err
	}
	for _, field := range fields {
		var kib int64
		_, value, _ := strings.Cut(string(status), "\n"+field+":")
		if _, err := fmt.Sscan(value, &kib); err != nil {
			return 0, fmt.Errorf("%s of process %d: %w", field, w.pid, err)
		}
		bytes += kib << 10
	}
	return bytes, nil
}

// mapper maps as many requests as its order says.
var mapper = ours("rpc, Map", func(j job) (role, error) {
	pool, err := newPool(j)
	return func(o order, m *meter) error {
		a, request, reply := newAudit(j.pattern(), 1), make([]byte, j.Size), make([]byte, 0, j.Size)
		requests := func(yield func(Record) bool) {
			var r Record
			for i := range o.Count {
				a.write(request, i)
				if r.cut(request); !yield(r) {
					return
				}
			}
		}
		for r, err := range echoMethod.Map(forever, pool, requests) {
			if err == nil {
				err = a.accept(r.join(reply))
			}
			if m.ops++; err != nil {
				return err
			}
		}
		return nil
	}, err
})

func (b *bench) mapMemory(ctx context.Context, c *contender) ([]finding, error) {
	counts := [2]uint64{max(b.backlog/100, 1), max(b.backlog/10, 1)}
	var peaks [2]int64
	var each time.Duration
	for i, n := range counts {
		err := withSession(ctx, c.job(workload{Kind: waiting, Parties: 1, Size: recordSize}), func(s *session) error {
			r, err := s.alone(0, order{Count: n})
			if err != nil || r.Ops != n {
				return errors.Join(err, fmt.Errorf("%d results for %d requests", r.Ops, n))
			}
			each = (r.End - r.Start) / time.Duration(n)
			peaks[i], err = s.workers[0].memory("VmHWM")
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	growth := float64(peaks[1]) / float64(peaks[0])
	return []finding{{
		fmt.Sprintf("peak for %d requests to that for %d", counts[1], counts[0]),
		fmt.Sprintf("%.2f× (%s against %s; %s a request)", growth, size(peaks[1]), size(peaks[0]), duration(float64(each))),
		fmt.Sprintf("at most %g×", maxMapGrowth), growth <= maxMapGrowth,
	}}, nil
}

// idleSource sends as many items as it is asked for, and then stays open.
var idleSource = rpc.Stream[int, Record]("idle")

// In idleStreams, party 1 opens streams that each carry Count items and go quiet.
var idleStreams = ours("rpc, idle streams", func(j job) (role, error) {
	tidy := func(order, *meter) error {
		debug.FreeOSMemory() // or the runtime would tidy up while it is watched
		return nil
	}
	if j.passive() {
		s := new(rpc.Service)
		idleSource.Handle(s, func(ctx context.Context, n int, send func(Record) error) (err error) {
			for i := 0; i < n && err == nil; i++ {
				err = send(Record{ID: uint64(i), Name: "sixteen letters."})
			}
			<-ctx.Done()
			return err
		})
		serveInBackground(s)
		return tidy, nil
	}
	client := rpc.NewClient(serviceName)
	return func(o order, m *meter) error {
		var busy sync.WaitGroup
		for range j.Waiters {
			busy.Add(1)
			go func() {
				for item, err := range idleSource.Call(forever, client, int(o.Count)) {
					if err != nil {
						quit(err)
					} else if item.ID == o.Count-1 {
						busy.Done()
					}
				}
				quit(errors.New("an idle stream ended"))
			}()
			busy.Wait() // one at a time, so that each has its turn at full speed
		}
		return tidy(o, m)
	}, nil
})

// idleStreams adds up what the server and the client use.
func (b *bench) idleStreams(ctx context.Context, c *contender) (findings []finding, err error) {
	n := max(b.waiters/10, 1)
	err = withSession(ctx, c.job(workload{Kind: waiting, Parties: 2, Waiters: n}), func(s *session) error {
		before, err := s.footprint()
		if err != nil {
			return err
		}
		if _, err := s.alone(1, order{Count: itemsBeforeIdle}); err != nil {
			return err
		}
		if _, err := s.alone(0, order{}); err != nil {
			return err
		}
		if err := s.rest(6 * b.turn); err != nil { // for the last mailboxes to give space back
			return err
		}
		cpu := func() time.Duration { return s.workers[0].cpu() + s.workers[1].cpu() }
		start, used := now(), cpu()
		if err := s.rest(b.idleTime()); err != nil {
			return err
		}
		share := float64(cpu()-used) / float64(now()-start)
		after, err := s.footprint()
		each := (after - before) / int64(n)
		findings = []finding{
			{fmt.Sprintf("CPU of %d", n), fmt.Sprintf("%.3f%% of a core", 100*share), fmt.Sprintf("under %g%%", 100*maxStreamsCPU), share < maxStreamsCPU},
			{"memory and files of each", size(each), "under " + size[int64](maxStreamMemory), each < maxStreamMemory},
		}
		return err
	})
	return findings, err
}

// footprint returns the session's files, and its processes' private memory and page tables.
func (s *session) footprint() (int64, error) {
	total, err := s.space()
	for _, w := range s.workers {
		bytes, errMemory := w.memory("RssAnon", "VmPTE")
		total, err = total+bytes, errors.Join(err, errMemory)
	}
	return total, err
}
