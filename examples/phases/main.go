// Phases has four workers turn sixteen numbers into their running sums, in four
// rounds. A round reads what other workers wrote in the one before, so a
// barrier holds each worker until all have finished it.
package main

import (
	"context"
	"fmt"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

const workers, rounds = 4, 4

type row [1 << rounds]int

// table has the input, and then the result of each round.
func table() *[1 + rounds]row { return demo.Shared[[1 + rounds]row]("table") }

func main() { demo.Main(parent, demo.Roles{"worker": worker}) }

func parent() {
	rows := table()
	for i := range rows[0] {
		rows[0][i] = i + 1
	}
	fmt.Println("input:  ", rows[0])
	barrier := demo.Must(sync.OpenBarrier("", workers))
	for id := range workers {
		demo.Start("worker", id, link.Handles{"barrier": barrier})
	}
	demo.Wait()

	sum := 0
	for i, got := range rows[rounds] {
		sum += rows[0][i]
		demo.Require(got == sum, "sum %d is %d, not %d", i, got, sum)
	}
	fmt.Println("the sums agree with a plain loop")
}

func worker(id int) {
	barrier := demo.Must(sync.InheritBarrier("barrier"))
	defer barrier.Close() // to exit without it would break the barrier
	rows := table()
	for round := range rounds {
		from, to, reach := &rows[round], &rows[round+1], 1<<round
		for i := id; i < len(to); i += workers {
			to[i] = from[i]
			if i >= reach {
				to[i] += from[i-reach]
			}
		}
		if arrival := demo.Must(barrier.Wait(context.Background())); arrival == 0 {
			fmt.Printf("round %d: %v\n", round+1, *to)
		}
	}
}
