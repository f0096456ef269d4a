package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/mailbox"
)

const (
	durableSize = 256
	// The least rates of a durable mailbox, and the limit on opening one.
	minToBareAppend, minToBolt, minToOneSender = 0.8, 1, 5
	maxOpenRatio                               = 2
)

var durableGroup = rowGroup{name: "durable", title: "On the disk", checks: []check{
	{&row{name: "Durable, 256 B", field: group{durableSends}}, (*bench).durableRates},
	{&row{name: "Opening a durable backlog", field: group{durableOpens}}, (*bench).durableOpening},
}}

func createDurable() (*mailbox.Mailbox[[]byte], error) {
	return mailbox.Create[[]byte]("durable", mailbox.Unbounded, mailbox.Durable())
}

var durableSends = ours("durable", func(j job) (role, error) {
	m, err := createDurable()
	return storing(j, func(msg []byte) error { return m.Send(forever, msg) }), err
})

var bareAppend = peer("append and fdatasync", nil, func(j job) (role, error) {
	f, err := os.OpenFile("log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	return storing(j, func(msg []byte) error {
		_, err := f.Write(msg)
		return errors.Join(err, unix.Fdatasync(int(f.Fd())))
	}), err
})

var bolt = peer("bbolt", nil, func(j job) (role, error) {
	db, err := bbolt.Open("bolt", 0o600, nil)
	return storing(j, func(msg []byte) error {
		return db.Update(func(tx *bbolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists([]byte("queue"))
			if err != nil {
				return err
			}
			bucket.FillPercent = 1 // which suits keys that only rise
			key, err := bucket.NextSequence()
			return errors.Join(err, bucket.Put(binary.BigEndian.AppendUint64(nil, key), msg))
		})
	}), err
})

// storing has each of the job's goroutines store messages until the time is up.
func storing(j job, store func([]byte) error) role {
	return func(o order, m *meter) error {
		var stored atomic.Uint64
		var senders sync.WaitGroup
		for range j.Waiters {
			senders.Go(func() {
				a, msg := newAudit(j.pattern(), 1), make([]byte, j.Size)
				for first := true; first || now() < o.Until; first = false {
					a.write(msg, stored.Add(1))
					if err := store(msg); err != nil {
						quit(err)
					}
				}
			})
		}
		senders.Wait()
		m.ops = stored.Load()
		return nil
	}
}

// durableRates has the four take turns, each in fresh processes and a fresh file.
func (b *bench) durableRates(ctx context.Context, c *contender) ([]finding, error) {
	one := workload{Kind: waiting, Parties: 1, Size: durableSize, Waiters: 1}
	many := workload{Kind: waiting, Parties: 4, Size: durableSize, Waiters: 4}
	jobs := []job{c.job(one), bareAppend.job(one), bolt.job(one), c.job(many)}
	costs := make([][]float64, len(jobs))
	for turn := range b.rounds * len(jobs) {
		i := (turn + turn/len(jobs)) % len(jobs)
		if err := withSession(ctx, jobs[i], func(s *session) error {
			cost, err := s.storeFor(2*b.turn, b.profileName(contenders[jobs[i].Contender], fmt.Sprint(jobs[i].Parties, " processes"), turn/len(jobs)))
			costs[i] = append(costs[i], cost)
			return err
		}); err != nil {
			return nil, err
		}
	}
	rate := func(what string, ours, other int, least float64) finding {
		cost, base := median(costs[ours]), median(costs[other])
		figure := fmt.Sprintf("%.2f× (%s against %s)", math.Floor(100*base/cost)/100, duration(cost), duration(base))
		return finding{what, figure, fmt.Sprintf("at least %g×", least), base/cost >= least}
	}
	return []finding{
		rate("rate of one sender, to "+bareAppend.name, 0, 1, minToBareAppend),
		rate("rate of one sender, to "+bolt.name, 0, 2, minToBolt),
		rate("rate of 16 senders in 4 processes, to one", 3, 0, minToOneSender),
	}, nil
}

// storeFor has all parties store for d, and returns the nanoseconds for each message.
func (s *session) storeFor(d time.Duration, profile string) (float64, error) {
	start := now() + 2*time.Millisecond
	for party, w := range s.workers {
		w.tell(order{Start: start, Until: start + d, Profile: s.profileFile(profile, party)})
	}
	reports, err := s.collect(s.workers, d)
	var ops uint64
	end := start
	for _, r := range reports {
		ops, end = ops+r.Ops, max(end, r.End)
	}
	return float64(end-start) / float64(ops), err
}

// durableOpens sends as many messages as its order says. With none, it times opening.
var durableOpens = ours("durable, opened", func(j job) (role, error) {
	return func(o order, m *meter) error {
		start := now()
		box, err := createDurable()
		if m.timed = now() - start; err != nil {
			return err
		}
		batch := slices.Repeat([][]byte{make([]byte, j.Size)}, 10_000)
		for left := o.Count; left > 0 && err == nil; left -= min(left, uint64(len(batch))) {
			_, err = box.SendBatch(forever, batch[:min(left, uint64(len(batch)))])
		}
		stats, statsErr := box.Stats()
		m.ops = uint64(stats.Len)
		return errors.Join(err, statsErr, box.Close())
	}, nil
})

func (b *bench) durableOpening(ctx context.Context, c *contender) (findings []finding, err error) {
	counts := [2]uint64{max(b.backlog/10_000, 1), b.backlog / 10}
	j := c.job(workload{Kind: waiting, Parties: 1, Size: durableSize})
	err = withSession(ctx, j, func(small *session) error {
		return withSession(ctx, j, func(large *session) error {
			var times [2][]float64
			for turn := range 2 + 40*b.rounds {
				i, o := turn%2, order{}
				if turn < 2 {
					o.Count = counts[i]
				}
				r, err := []*session{small, large}[i].alone(0, o)
				if err != nil || r.Ops != counts[i] {
					return errors.Join(err, fmt.Errorf("%d messages in a backlog of %d", r.Ops, counts[i]))
				}
				times[i] = append(times[i], float64(r.Timed))
			}
			what := fmt.Sprintf("time with %d messages, to that with %d", counts[1], counts[0])
			findings = []finding{costFinding(what, median(times[1][1:]), median(times[0][1:]), maxOpenRatio)}
			return nil
		})
	})
	return findings, err
}
