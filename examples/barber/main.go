// Barber is the sleeping barber. He sleeps until a customer comes, and a
// customer who finds all three waiting chairs taken leaves.
package main

import (
	"context"
	"fmt"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/sync"
)

const chairs, customers = 3, 8

var ctx = context.Background()

type counts struct{ arrived, waiting, left, haircuts int }

type shop struct {
	*counts
	mutex *sync.Mutex     // guards the counts
	bell  *sync.Semaphore // the barber sleeps on it
	next  *sync.Semaphore // customers in the waiting chairs sleep on it
	done  *sync.Semaphore // the customer in the barber's chair sleeps on it
	rush  *sync.Event     // set when the last customer has come
}

func open() shop {
	return shop{
		counts: demo.Shared[counts]("counts"),
		mutex:  demo.Must(sync.OpenMutex("mutex")),
		bell:   demo.Must(sync.OpenSemaphore("bell", 0)),
		next:   demo.Must(sync.OpenSemaphore("next", 0)),
		done:   demo.Must(sync.OpenSemaphore("done", 0)),
		rush:   demo.Must(sync.OpenEvent("rush")),
	}
}

func main() { demo.Main(parent, demo.Roles{"barber": barber, "customer": customer}) }

func parent() {
	s := open()
	theBarber := demo.Start("barber", 0, nil)
	var crowd []*demo.Child
	for id := range customers {
		crowd = append(crowd, demo.Start("customer", id, nil))
	}
	for _, c := range crowd {
		c.Wait()
	}
	demo.Check(s.bell.Post()) // with nobody waiting, this means closing time
	theBarber.Wait()
	demo.Require(s.haircuts+s.left == customers, "customers were lost: %+v", *s.counts)
	fmt.Printf("%d customers: %d had a haircut, %d left\n", customers, s.haircuts, s.left)
}

func barber(int) {
	s := open()
	for {
		demo.Check(s.bell.Wait(ctx))
		demo.Check(s.mutex.Lock(ctx))
		if s.waiting == 0 {
			demo.Check(s.mutex.Unlock())
			return
		}
		s.waiting--
		s.haircuts++
		demo.Check(s.next.Post())
		demo.Check(s.mutex.Unlock())

		demo.Check(s.rush.Wait(ctx)) // the first haircut is slow enough for the chairs to fill
		demo.Check(s.done.Post())
	}
}

func customer(id int) {
	s := open()
	demo.Check(s.mutex.Lock(ctx))
	if s.arrived++; s.arrived == customers {
		demo.Check(s.rush.Set())
	}
	if s.waiting == chairs {
		s.left++
		demo.Check(s.mutex.Unlock())
		fmt.Printf("customer %d finds the chairs full, and leaves\n", id)
		return
	}
	s.waiting++
	demo.Check(s.bell.Post())
	demo.Check(s.mutex.Unlock())

	demo.Check(s.next.Wait(ctx))
	demo.Check(s.done.Wait(ctx))
	fmt.Printf("customer %d has had a haircut\n", id)
}
