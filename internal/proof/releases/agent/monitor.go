package agent

import (
	"context"
	"strings"

	"github.com/pipepost/pipepost/sync"
)

// adoptMonitor adds the command Do, whose arguments are the steps of a procedure,
// such as "Set=a Signal=c". Its result is the states that the Get steps saw.
func (a *agent[T]) adoptMonitor(name string, m *sync.Monitor[T]) {
	a.handles.set(name, m)
	a.add(name, commands{"Do": func(ctx context.Context, steps []string) string {
		var seen []string
		err := m.Do(ctx, func(s *sync.Section[T]) (err error) {
			for _, step := range steps {
				switch verb, arg, _ := strings.Cut(step, "="); verb {
				case "Get":
					seen = append(seen, a.label(*s.State))
				case "Set":
					*s.State = a.message(arg)
				case "Wait":
					err = s.Wait(arg)
				case "Signal":
					err = s.Signal(arg)
				case "Broadcast":
					err = s.Broadcast(arg)
				case "Stay": // inside the monitor, until the command is cancelled
					<-ctx.Done()
					err = ctx.Err()
				default:
					panic("the agent knows no step " + step)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
		if len(seen) == 0 {
			return status(err)
		}
		return result(strings.Join(seen, " "), err)
	}})
}
