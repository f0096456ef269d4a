package main

import (
	"fmt"
	"slices"
)

// The rows of a machine that has other work to do.

// busyNeighbour spins until its standard input closes, or its parent dies.
var busyNeighbour = peer("busy neighbour", nil, func(job) (role, error) {
	go func() {
		for {
			now()
		}
	}()
	return nil, nil // it is given no orders
})

// beside confines a workload to two CPUs, with n processes that spin on them.
func (w workload) beside(n int) workload { w.Neighbours = n; return w.on(2) }

func (w workload) throttled() workload { w.Quota = true; return w.on(2) }

// busyRow has longer turns, so that each spans many of the scheduler's time slices.
func busyRow(name string, w workload, groups ...group) *row {
	r := newRow(name, w, groups...)
	r.stretch = 2
	if w.Quota {
		r.stretch = 4
	}
	return r
}

var (
	lanesAndCalls = slices.Concat(lanes, calls)

	busyTrip   = busyRow("Round trip beside 1 busy process", trips(smallSize).beside(1), lanesAndCalls, group{socketNet, socketBlocking})
	quotaTrip  = busyRow("Round trip with half a core", trips(smallSize).throttled(), lanesAndCalls, group{socketNet})
	busyStream = busyRow("Stream beside 4 busy processes", smallStream.beside(4), group{sharedMemory, pipeBatches, boost})
	busyLock   = busyRow("Lock and unlock beside 4 busy processes", sharedLock.beside(4), group{mutex, flock})
)

func busyGroup() rowGroup {
	g := rowGroup{name: "busy", title: "On a busy machine", rows: []*row{busyTrip}}
	for _, n := range []int{2, 4, 8} {
		name := fmt.Sprintf("Round trip beside %d busy processes", n)
		g.rows = append(g.rows, busyRow(name, trips(smallSize).beside(n), lanesAndCalls, group{socketNet}))
	}
	g.rows = append(g.rows, quotaTrip)
	for _, r := range g.rows {
		for _, c := range lanesAndCalls {
			g.targets = append(g.targets, target{r, c, 0.8, group{socketNet}, usual}, target{r, c, 0.5, group{socketNet}, p99})
		}
	}
	g.rows = append(g.rows, busyStream, busyLock)
	g.targets = append(g.targets,
		target{busyTrip, pipeLane, 1, group{socketNet, socketBlocking}, usual},
		target{busyStream, sharedMemory, 1, group{boost}, usual},
		target{busyStream, pipeBatches, 1, group{boost}, usual},
		target{busyLock, mutex, 1, group{flock}, usual})
	return g
}
