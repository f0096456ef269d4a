package main

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	stdsync "sync"
	"time"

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

// waiters starts its goroutines at the first order, and sleeps through each.
func waiters(j job, wait func() error) role {
	begin := stdsync.OnceFunc(func() {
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
	})
	return func(o order, _ *meter) error {
		begin()
		time.Sleep(o.Until - now())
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
			errs[i] = withSession(ctx, job{workload: w, Contender: c.name}, func(s *session) (err error) {
				var r report
				for _, d := range []time.Duration{0, 2 * b.turn, b.idleTime()} { // start, settle, watch
					if r, err = s.alone(0, order{Until: now() + d}); err != nil {
						return err
					}
				}
				share := float64(r.CPU) / float64(r.End-r.Start)
				findings[i] = finding{
					fmt.Sprintf("%d waiting", n), fmt.Sprintf("%.3f%% of a core", 100*share),
					fmt.Sprintf("under %g%%", 100*maxIdleCPU), share < maxIdleCPU,
				}
				return nil
			})
		})
	}
	watching.Wait()
	return findings, errors.Join(errs...)
}
