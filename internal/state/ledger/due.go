package ledger

import (
	"context"
	"iter"
	"strconv"
	"time"
)

// A place is a name's position in Redis's index of due times.
type place struct {
	due  int64
	name string
}

func (p place) after(q place) bool { return p.due > q.due || p.due == q.due && p.name > q.name }

// Due is [Ledger.Due].
//
// Redis pages by a start time and a number of names to skip. That number goes wrong if names with the
// same millisecond are removed meanwhile. So each page should begin with the last name of the page
// before. If it begins later, we skip fewer and read it again.
func (r *Redis) Due(ctx context.Context, from, by time.Time) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		last, skip := place{due: int64(dueMillis(from))}, 0
		inBatches(ctx, yield, func() (batch []Entry, more bool, err error) {
			page, records, err := r.duePage(ctx, last.due, by.UnixMilli(), skip)
			if err != nil {
				return nil, false, err
			}
			if skip > 0 && (len(page) == 0 || page[0].after(last)) {
				skip = max(skip-batchSize, 0)
				return nil, true, nil
			}
			skip--
			for i, p := range page {
				skip++
				if p.due != last.due {
					skip = 0
				}
				if !p.after(last) {
					continue
				}
				last = p
				if records[i] != "" {
					batch = append(batch, parseEntry(p.name, []byte(records[i])))
				}
			}
			return batch, len(page) == batchSize, nil
		})
	}
}

func (r *Redis) duePage(ctx context.Context, from, by int64, skip int) (page []place, records []string, err error) {
	_, rows, err := r.read(ctx, 3, "due", from, by, skip, batchSize)
	for _, row := range rows {
		due, _ := strconv.ParseFloat(row[2], 64) // A score is always a number.
		page, records = append(page, place{int64(due), row[0]}), append(records, row[1])
	}
	return page, records, err
}
