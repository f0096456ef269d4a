// Crash kills a process that holds a mutex, half way through moving money
// between two accounts. With package sync the next holder is told, and repairs
// the accounts. With pipelock the token is lost, and the next Lock times out.
package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
	"github.com/pipepost/pipepost/sync/pipelock"
)

const total = 100

var ctx = context.Background()

type accounts struct {
	a, b   int
	before [2]int // written ahead of a transfer, to undo it with
}

type mutex interface {
	link.Handle
	Lock(context.Context) error
}

func main() {
	demo.Main(parent, demo.Roles{
		"sync":     func(int) { transfer(demo.Must(sync.InheritMutex("mutex"))) },
		"pipelock": func(int) { transfer(demo.Must(pipelock.InheritMutex("mutex"))) },
	})
}

func parent() {
	bank := demo.Shared[accounts]("bank")
	bank.a = total

	robust := demo.Must(sync.OpenMutex(""))
	killHolder("sync", robust)
	demo.Check(robust.Lock(ctx))
	demo.Require(robust.Abandoned(), "the death went unnoticed")
	fmt.Printf("sync: locked, and told that the holder died; a=%d b=%d\n", bank.a, bank.b)
	bank.a, bank.b = bank.before[0], bank.before[1]
	demo.Require(bank.a+bank.b == total, "money was lost")
	fmt.Printf("sync: repaired; a=%d b=%d\n", bank.a, bank.b)
	demo.Check(robust.Unlock())

	plain := demo.Must(pipelock.OpenMutex("", pipelock.Plain))
	killHolder("pipelock", plain)
	patience, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	err := plain.Lock(patience)
	demo.Require(errors.Is(err, context.DeadlineExceeded), "expected a timeout, but Lock gave %v", err)
	fmt.Println("pipelock: timed out; the token died with its holder")
}

func halfway() *sync.Semaphore { return demo.Must(sync.OpenSemaphore("halfway", 0)) }

func killHolder(role string, m mutex) {
	holder := demo.Start(role, 0, link.Handles{"mutex": m})
	demo.Check(halfway().Wait(ctx))
	holder.Kill()
	fmt.Printf("%s: the holder is killed in mid-transfer\n", role)
}

func transfer(m mutex) {
	bank := demo.Shared[accounts]("bank")
	demo.Check(m.Lock(ctx))
	bank.before = [2]int{bank.a, bank.b}
	bank.a -= 30
	demo.Check(halfway().Post())
	time.Sleep(time.Hour) // the kill comes before b gets the money
}
