package main

import (
	"slices"
	"time"

	"github.com/pipepost/pipepost/mailbox"
)

type kind int

const (
	streaming kind = iota
	roundTrip
	locking
	waiting
	crowding
)

// roles names the first two parties.
func (k kind) roles() [2]string {
	switch k {
	case streaming:
		return [2]string{"receiver", "sender"}
	case roundTrip:
		return [2]string{"server", "client"}
	case crowding:
		return [2]string{"host", "crowd"}
	}
	return [2]string{"first", "second"}
}

// A workload is what every contender in a row is asked to do.
type workload struct {
	Kind           kind
	Parties        int // processes; except in locking, party 0 receives
	Subscribers    int // if not 0, party 1 publishes and this many others receive
	Size, Capacity int
	CPUs           int           // if not 0, all processes are confined to this many
	Neighbours     int           // more processes, which spin on those CPUs
	Quota          bool          // the parties share half a core
	Pause          time.Duration // before each round trip, not timed
	Waiters        int           // idle goroutines, quiet senders or other objects
}

const (
	smallSize, smallCapacity = 64, 1024
	largeCapacity            = 16
	frameCapacity            = 4
)

func stream(size, capacity int) workload {
	return workload{Kind: streaming, Parties: 2, Size: size, Capacity: capacity}
}

func trips(size int) workload {
	return workload{Kind: roundTrip, Parties: 2, Size: size, Capacity: smallCapacity}
}

func (w workload) on(cpus int) workload               { w.CPUs = cpus; return w }
func (w workload) after(pause time.Duration) workload { w.Pause = pause; return w }
func (w workload) from(senders int) workload          { w.Parties = senders + 1; return w }

// receives reports whether a party only receives or answers.
func (w workload) receives(party int) bool {
	return w.Kind != locking && (party == 0 || w.Subscribers > 0 && party != 1)
}

// A row is a workload and those who take turns at it.
type row struct {
	name string
	workload
	field   []*contender
	stretch int // a turn lasts this many times -time
}

func newRow(name string, w workload, groups ...group) *row {
	return &row{name, w, slices.Concat(groups...), 1}
}

type group = []*contender

var (
	lanes       = group{pipeLane, sharedMemory}
	calls       = group{pipeCall, sharedCall}
	fifos       = group{fifoPolled, fifoBlocking}
	sockets     = group{socketPolled, socketBlocking}
	bulkSockets = group{socketPolled, socketBlocking, socketStock} // a smaller buffer may stay in the cache
	gobs        = group{gobPolled, gobBlocking}
	libraries   = group{zeroMQ, boost}
	allLocks    = group{mutex, flock, pipeByte, sysVSem, pthreadMutex}
	kernels     = slices.Concat(fifos, sockets, group{posixQueue})
	tripPeers   = slices.Concat(fifos, group{posixQueue, boost})
)

var (
	tradeStream  = newRow("Struct of six fields", stream(tradeSize, smallCapacity), group{pipeStructs, sharedStructs}, gobs)
	vectorStream = newRow("Struct of 1,024 floats", stream(vectorSize, smallCapacity), group{sharedStructs}, gobs)
	frameStream  = newRow("Struct of 6 MB", stream(frameSize, frameCapacity), group{sharedStructs}, bulkSockets)
	smallStream  = newRow("Stream, 64 B", stream(smallSize, smallCapacity), lanes, group{pipeBatches}, kernels, libraries, group{bareRing})
	largeStream  = newRow("Stream, 64 KiB", stream(64<<10, largeCapacity), lanes, fifos, bulkSockets, libraries)
	smallTrip    = newRow("Round trip, 64 B", trips(smallSize), lanes, kernels, libraries, group{bareRing})
	oneCPUTrip   = newRow("Round trip on one CPU", trips(smallSize).on(1), lanes, sockets)
	idleTrip     = newRow("Round trip after 5 ms idle", trips(smallSize).after(5*time.Millisecond), lanes, sockets)
	smallCall    = newRow("Call, small struct", trips(recordSize), calls, group{netRPC}, kernels)
	loneLock     = newRow("Lock and unlock, alone", workload{Kind: locking, Parties: 1}, allLocks)
	sharedLock   = newRow("Lock and unlock, 8 processes", workload{Kind: locking, Parties: 8}, allLocks)
)

// A target says that ours is at least factor times as fast as the fastest peer.
type target struct {
	row    *row
	ours   *contender
	factor float64
	peers  group
	by     statistic
}

// A rowGroup is a part of the report, which -group can choose by its name.
type rowGroup struct {
	name, title string
	rows        []*row
	targets     []target
	checks      []check
}

var structGroup = rowGroup{
	name: "structs", title: "Time for one struct",
	rows: []*row{tradeStream, vectorStream, frameStream},
	targets: []target{
		{tradeStream, sharedStructs, 8, gobs, usual},
		{vectorStream, sharedStructs, 4, gobs, usual},
		{frameStream, sharedStructs, 1, bulkSockets, usual},
	},
	checks: []check{{&row{name: "Struct allocations", field: group{sharedStructs}}, (*bench).structAllocations}},
}

var quietGroup = rowGroup{
	name: "quiet", title: "Time for one message, round trip or lock",
	rows: []*row{smallStream, largeStream, smallTrip, oneCPUTrip, idleTrip, smallCall, loneLock, sharedLock},
	targets: []target{
		{smallStream, sharedMemory, 2, libraries, usual},
		{smallStream, sharedMemory, 10, sockets, usual},
		{smallStream, pipeBatches, 2, libraries, usual},
		{smallStream, pipeLane, 0.9, kernels, usual},
		{smallStream, pipeLane, 1, sockets, usual},
		{largeStream, pipeLane, 1.2, slices.Concat(bulkSockets, group{boost}), usual},
		{smallTrip, sharedMemory, 8, tripPeers, usual},
		{smallTrip, sharedMemory, 1.0 / 3, group{bareRing}, usual},
		{smallTrip, pipeLane, 1.3, tripPeers, usual},
		{smallTrip, pipeLane, 1, sockets, usual},
		{oneCPUTrip, pipeLane, 1, sockets, usual},
		{idleTrip, pipeLane, 1, sockets, usual},
		{smallCall, pipeCall, 2, group{netRPC}, usual},
		{smallCall, sharedCall, 4, kernels, usual},
		{loneLock, mutex, 40, group{flock}, usual},
		{sharedLock, mutex, 10, group{flock}, usual},
	},
}

var allGroups = []rowGroup{
	structGroup,
	quietGroup,
	serviceGroup,
	topicGroup,
	durableGroup,
	busyGroup(),
	{name: "crowds", title: "In a crowd", checks: crowdChecks},
	{name: "memory", title: "Memory and growth", checks: memoryChecks},
	{name: "other", title: "Without a target", rows: []*row{
		newRow("Rendezvous, 64 B", stream(smallSize, mailbox.Rendezvous), lanes),
		newRow("Persistent, 64 B", stream(smallSize, smallCapacity), group{persistent}),
		newRow("Stream, 1 MiB", stream(1<<20, largeCapacity), lanes, fifos, bulkSockets, libraries),
		newRow("Ceiling for batches, 64 B", stream(smallSize, smallCapacity), group{pipeBatches, fifoBuffered}),
	}},
}

// everyRow returns the group's rows, and those of its checks.
func (g rowGroup) everyRow() []*row {
	rows := slices.Clone(g.rows)
	for _, c := range g.checks {
		rows = append(rows, c.row)
	}
	return rows
}
