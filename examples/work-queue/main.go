// Work-queue gives a hundred jobs to three workers, and keeps killing one at
// random. A worker takes its job on loan, so if it dies the job goes back.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

const jobCount, workerCount, killEvery = 100, 3, 10

var ctx = context.Background()

type result struct{ Job, Square, Attempt int }

func main() { demo.Main(parent, demo.Roles{"worker": worker}) }

func parent() {
	jobs := demo.Must(mailbox.Create[int]("", jobCount))
	results := demo.Must(mailbox.Create[result]("", mailbox.Unbounded))
	for job := range jobCount {
		demo.Check(jobs.Send(ctx, job))
	}
	demo.Check(jobs.Seal())

	handles := link.Handles{"jobs": jobs.AsCoOwner(), "results": results.AsSender()}
	var workers [workerCount]*demo.Child
	for id := range workers {
		workers[id] = demo.Start("worker", id, handles)
	}

	done, kills, retried := map[int]bool{}, 0, 0
	for len(done) < jobCount {
		r := demo.Must(results.Receive(ctx))
		demo.Require(r.Square == r.Job*r.Job, "wrong result: %+v", r)
		if done[r.Job] {
			continue // its first worker died between Send and Ack
		}
		done[r.Job] = true
		if r.Attempt > 1 {
			retried++
		}
		if len(done)%killEvery == 1 {
			id := rand.N(workerCount)
			workers[id].Kill()
			workers[id] = demo.Start("worker", id, handles)
			kills++
		}
	}
	fmt.Printf("all %d jobs done; %d workers killed, %d jobs retried\n", len(done), kills, retried)
}

func worker(int) {
	jobs := demo.Must(mailbox.Inherit[int]("jobs"))
	results := demo.Must(mailbox.Inherit[result]("results"))
	for {
		job, err := jobs.Accept(ctx)
		if errors.Is(err, io.EOF) { // sealed, drained, and no loan is open
			return
		}
		demo.Check(err)
		time.Sleep(5 * time.Millisecond) // work
		demo.Check(results.Send(ctx, result{job.Value, job.Value * job.Value, job.Attempt}))
		demo.Check(job.Ack())
	}
}
