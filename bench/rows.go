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
)

// roles names the first two parties.
func (k kind) roles() [2]string {
	switch k {
	case streaming:
		return [2]string{"receiver", "sender"}
	case roundTrip:
		return [2]string{"server", "client"}
	}
	return [2]string{"first", "second"}
}

// A workload is what every contender in a row is asked to do.
type workload struct {
	Kind           kind
	Parties        int // processes; except in locking, party 0 receives
	Size, Capacity int
	CPUs           int           // if not 0, all processes are confined to this many
	Busy           bool          // one more process spins on those CPUs
	Pause          time.Duration // before each round trip, not timed
	Waiters        int           // goroutines, in waiting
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
func (w workload) crowded() workload                  { w.Busy = true; return w }
func (w workload) after(pause time.Duration) workload { w.Pause = pause; return w }
func (w workload) from(senders int) workload          { w.Parties = senders + 1; return w }

// A row is a workload and those who take turns at it.
type row struct {
	name string
	workload
	field []*contender
}

func newRow(name string, w workload, groups ...group) *row {
	return &row{name, w, slices.Concat(groups...)}
}

type group = []*contender

var (
	lanes       = group{pipeLane, sharedMemory}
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
	smallStream  = newRow("Stream, 64 B", stream(smallSize, smallCapacity), lanes, group{pipeBatches}, kernels, libraries)
	largeStream  = newRow("Stream, 64 KiB", stream(64<<10, largeCapacity), lanes, fifos, bulkSockets, libraries)
	smallTrip    = newRow("Round trip, 64 B", trips(smallSize), lanes, kernels, libraries)
	oneCPUTrip   = newRow("Round trip on one CPU", trips(smallSize).on(1), lanes, sockets)
	busyTrip     = newRow("Round trip beside a busy process", trips(smallSize).on(2).crowded(), lanes, sockets)
	idleTrip     = newRow("Round trip after 5 ms idle", trips(smallSize).after(5*time.Millisecond), lanes, sockets)
	smallCall    = newRow("Call, small struct", trips(recordSize), group{pipeCall, sharedCall, netRPC})
	loneLock     = newRow("Lock and unlock, alone", workload{Kind: locking, Parties: 1}, allLocks)
	sharedLock   = newRow("Lock and unlock, 8 processes", workload{Kind: locking, Parties: 8}, allLocks)

	targetRows = []*row{
		tradeStream, vectorStream, frameStream,
		smallStream, largeStream, smallTrip, oneCPUTrip, busyTrip, idleTrip, smallCall, loneLock, sharedLock,
	}

	reportRows = []*row{
		newRow("Rendezvous, 64 B", stream(smallSize, mailbox.Rendezvous), lanes),
		newRow("Persistent, 64 B", stream(smallSize, smallCapacity), group{persistent}),
		newRow("Stream, 1 MiB", stream(1<<20, largeCapacity), lanes, fifos, bulkSockets, libraries),
		newRow("Ceiling for batches, 64 B", stream(smallSize, smallCapacity), group{pipeBatches, fifoBuffered}),
	}
)

// A target says that ours is at least factor times as fast as the fastest peer.
type target struct {
	row    *row
	ours   *contender
	factor float64
	peers  group
}

var targets = []target{
	{tradeStream, sharedStructs, 8, gobs},
	{vectorStream, sharedStructs, 4, gobs},
	{frameStream, sharedStructs, 1, bulkSockets},
	{smallStream, sharedMemory, 2, libraries},
	{smallStream, pipeBatches, 2, libraries},
	{smallStream, pipeLane, 0.9, kernels},
	{largeStream, pipeLane, 1.2, slices.Concat(bulkSockets, group{boost})},
	{smallTrip, sharedMemory, 8, tripPeers},
	{smallTrip, pipeLane, 1.3, tripPeers},
	{oneCPUTrip, pipeLane, 1, sockets},
	{busyTrip, pipeLane, 1, sockets},
	{idleTrip, pipeLane, 1, sockets},
	{smallCall, pipeCall, 2, group{netRPC}},
	{loneLock, mutex, 40, group{flock}},
	{sharedLock, mutex, 10, group{flock}},
}

var socketTargets = []target{
	{smallStream, sharedMemory, 10, sockets},
	{smallStream, pipeLane, 1, sockets},
	{smallTrip, pipeLane, 1, sockets},
}
