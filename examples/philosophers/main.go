// Philosophers seats five processes round a table, with a mutex for the fork
// between each two. Each takes its lower-numbered fork first, so no cycle of
// waits can form. With -naive each takes its left fork first, and one does.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync"
)

const seats, meals = 5, 20

var (
	ctx   = context.Background()
	naive = flag.Bool("naive", false, "take the left fork first, and deadlock")
)

func main() {
	demo.Main(parent, demo.Roles{"philosopher": philosopher, "naive": naivePhilosopher})
}

func parent() {
	role, verdict := "philosopher", "no deadlock, and no two neighbours ate at once"
	if *naive {
		role, verdict = "naive", "deadlock: each holds one fork and waits for the next"
	}
	for seat := range seats {
		demo.Start(role, seat, nil)
	}
	demo.Wait()
	fmt.Println(verdict)
}

func fork(n int) *sync.Mutex { return demo.Must(sync.OpenMutex(fmt.Sprint("fork-", n))) }

func philosopher(seat int) {
	left, right := seat, (seat+1)%seats
	first, second := fork(min(left, right)), fork(max(left, right))
	users := demo.Shared[[seats]atomic.Int32]("users")
	for range meals {
		demo.Check(first.Lock(ctx))
		demo.Check(second.Lock(ctx))
		demo.Require(users[left].Add(1) == 1 && users[right].Add(1) == 1, "a neighbour has my fork")
		time.Sleep(time.Millisecond) // eat
		users[left].Add(-1)
		users[right].Add(-1)
		demo.Check(second.Unlock())
		demo.Check(first.Unlock())
	}
	fmt.Printf("philosopher %d ate %d meals\n", seat, meals)
}

func naivePhilosopher(seat int) {
	left, right := seat, (seat+1)%seats
	everyone := demo.Must(sync.OpenBarrier("everyone", seats))
	defer everyone.Close()

	demo.Check(fork(left).Lock(ctx))
	demo.Must(everyone.Wait(ctx)) // forces the bad luck that would come sooner or later

	patience, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	err := fork(right).Lock(patience)
	demo.Require(errors.Is(err, context.DeadlineExceeded), "expected a deadlock, but Lock gave %v", err)
	fmt.Printf("philosopher %d holds fork %d and cannot get fork %d\n", seat, left, right)
	demo.Must(everyone.Wait(ctx)) // to leave sooner would free a fork
}
