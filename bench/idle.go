package main

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	stdsync "sync"

	"github.com/pipepost/pipepost/sync"
)

// In waiting, goroutines of party 0 wait for something that party 1 withholds.
var (
	idleReceivers = ours("default, in Receive", func(j job) (role, error) {
		m, err := openMailboxes[[]byte](j, nil)
		return waiters(j, func() error {
			_, err := m.in.Receive(forever)
			return err
		}), err
	})

	idleLockers = ours("Mutex, in Lock", func(j job) (role, error) {
		m, err := sync.OpenMutex("lock")
		if err == nil && !j.passive() {
			err = m.Lock(forever)
		}
		return waiters(j, func() error { return m.Lock(forever) }), err
	})
)

// waiters starts goroutines that wait until the process ends.
func waiters(j job, wait func() error) role {
	return func(order, *meter) error {
		var started stdsync.WaitGroup
		started.Add(j.Waiters)
		for range j.Waiters {
			go func() {
				started.Done()
				quit(errors.Join(errors.New("a waiter stopped waiting"), wait()))
			}()
		}
		started.Wait()
		debug.FreeOSMemory() // or the runtime would tidy up while it is watched
		return nil
	}
}

// idleCPU watches both crowds at once, since each process's time is its own.
func (b *bench) idleCPU(ctx context.Context, c *contender) ([]finding, error) {
	findings, errs := make([]finding, 2), make([]error, 2)
	var watching stdsync.WaitGroup
	for i, n := range []int{1, b.waiters} {
		w := workload{Kind: waiting, Parties: 2, Capacity: smallCapacity, Waiters: n}
		watching.Go(func() {
			errs[i] = withSession(ctx, c.job(w), func(s *session) error {
				share, err := b.watchWaiters(s)
				findings[i] = finding{
					fmt.Sprintf("%d waiting", n), fmt.Sprintf("%.3f%% of a core", 100*share),
					fmt.Sprintf("under %g%%", 100*maxIdleCPU), share < maxIdleCPU,
				}
				return err
			})
		})
	}
	watching.Wait()
	return findings, errors.Join(errs...)
}

// watchWaiters returns the share of a core that the waiting process uses. It
// looks from outside, so as not to wake it.
func (b *bench) watchWaiters(s *session) (float64, error) {
	if _, err := s.alone(0, order{}); err != nil {
		return 0, err
	}
	if err := s.rest(3 * b.turn); err != nil {
		return 0, err
	}
	start, before := now(), s.workers[0].cpu()
	err := s.rest(b.idleTime())
	return float64(s.workers[0].cpu()-before) / float64(now()-start), err
}
