"""Seeded exports of many shapes, each with the experiment file that it should get.

A shape draws its tables under plain names. `write_case` then gives them a team's own names, labels,
ids, time formats and order of columns, and adds columns that only look like the arms.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

START = np.datetime64("2026-03-02", "ms")
HOUR, DAY = 3_600_000, 86_400_000  # milliseconds
DAYS = 15

# Each plain name: in English, and then in German, French, Spanish, Polish and Japanese.
NAMES = {
    "arm": (
        "variant|arm|group|treatment|test group|bucket|cohort|version|flag|ab|experiment group",
        "Gruppe|groupe|variante|wariant|群",
    ),
    "user": (
        "user id|uid|customer id|visitor|account id|member no|anonymous id",
        "Kunde|id client|usuario|użytkownik|会員",
    ),
    "buyer": ("user id|customer|buyer id|uid|shopper", "Käufer|acheteur|cliente|klient|購入者"),
    "at": ("timestamp|ts|date|created at|entered at|time", "Zeit|horodatage|fecha|czas|日時"),
    "when": (
        "ordered at|placed|dt|event time",
        "Bestelldatum|date achat|fecha pedido|kiedy|注文日",
    ),
    "y": ("revenue|amount|spend|sales|order value|gmv", "Umsatz|montant|importe|przychód|売上"),
    "won": ("converted|purchased|clicked|is booked", "gekauft|achat|compra|zakup|購入"),
    "store": ("store id|location|shop|outlet no", "Filiale|magasin|tienda|sklep|店舗"),
    "city": ("city|market|region|zone", "Stadt|ville|ciudad|miasto|都市"),
    "week": ("week|period", "Woche|semaine|semana|tydzień|週"),
    "order": ("order id|id|transaction", "Beleg|ticket no|folio|zamówienie|注文"),
    "request": ("request id|search id|quote id", "Anfrage|demande|solicitud|żądanie|依頼"),
    "kind": ("action|event|event name|type", "Ereignis|événement|acción|zdarzenie|種別"),
    "status": ("status|state", "Status|statut|estado|stan|状態"),
    "page": ("landing page|page|ui", "Seite|page|página|strona|画面"),
    "age": ("age", "Alter|âge|edad|wiek|年齢"),
    "sex": ("gender|is male|sex", "Geschlecht|sexe|sexo|płeć|性別"),
    "loyal": ("newbie|is member|has app|opted in|promo user", "Stamm|fidèle|socio|stały|常連"),
    "device": ("device|platform|device group", "Gerät|appareil|dispositivo|urządzenie|端末"),
    "tier": ("segment|tier|age group|grade", "Stufe|niveau|nivel|poziom|等級"),
    "signup": ("signup date|registered", "Anmeldung|inscription|alta|rejestracja|登録日"),
}
TITLES = {
    "log": ("exposures", "assignments", "groups", "experiment", "ab", "table_a"),
    "events": ("orders", "purchases", "activity", "transactions", "table_b"),
    "users": ("users", "customers", "profiles", "table_c"),
    "schedule": ("schedule", "plan", "table_d"),
}
# The control's label comes first.
LABELS = {
    2: [
        (0, 1),
        (False, True),
        ("control", "treatment"),
        ("Control", "Variant B"),
        ("A", "B"),
        ("old", "new"),
        ("off", "on"),
        ("holdout", "email"),
        ("Kontrolle", "Test"),
        ("green", "blue"),
        (2, 1),
    ],
    3: [
        (0, 1, 2),
        (1, 2, 3),
        ("A", "B", "C"),
        ("control", "v1", "v2"),
        ("No coupon", "5 off coupon", "Free shipping"),
        ("red", "blue", "green"),
    ],
}
STYLES = ("English", "other languages", "meaningless")
TIME_FORMATS = (
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S%.3fZ",
    "%d.%m.%Y %H:%M:%S",
    "epoch",
    "typed",
)


@dataclass
class Case:
    """`right` has the keys of the top of the file and of its goal. None: the key must be unset."""

    tables: dict
    right: dict
    outcomes: tuple = ("y",)
    arms: int = 2
    never: list = field(default_factory=list)  # columns that may have no role in any line


def stamps(milliseconds):
    return START + np.asarray(milliseconds).astype("timedelta64[ms]")


def people(rng, count, arms=2):
    """Users with an arm, a time of entry, and some attributes that have few labels too."""
    shares = [0.8, 0.2] if arms == 2 and rng.random() < 0.2 else None
    decoys = {
        "sex": rng.integers(2, size=count),
        "loyal": (rng.random(count) < rng.choice([0.5, 0.3])).astype(int),
        "device": rng.choice(["ios", "android"], count),
        "tier": rng.choice(["A", "B", "C"], count, p=[0.2, 0.3, 0.5]),
        "age": rng.integers(18, 80, count),
    }
    columns = {
        "user": rng.permutation(count) + 1,
        "arm": rng.choice(arms, count, p=shares),
        "at": stamps(rng.integers(DAYS * DAY, size=count)),
    }
    return pl.DataFrame(columns | {k: v for k, v in decoys.items() if rng.random() < 0.4})


def amounts(rng, count):
    return rng.gamma(2, 15, count).round(2) + 1


def orders_of(rng, users, rate=0.6):
    """Some come before their user's entry, and some are of users who are not in the test."""
    buyers = np.repeat(np.arange(len(users)), rng.poisson(rate, len(users)))
    entered = (users["at"].to_numpy()[buyers] - START).astype(int)
    strangers = len(users) * (rng.random(len(buyers)) < rng.choice([0, 0.2]))
    orders = {
        "buyer": users["user"].to_numpy()[buyers] + strangers,
        "when": stamps(entered + rng.integers(-DAY, 4 * DAY, len(buyers))),
        "y": amounts(rng, len(buyers)),
        "status": rng.choice(["paid", "cancelled"], len(buyers), p=[0.9, 0.1]),
    }
    return pl.DataFrame(orders).sort("when").with_row_index("order", 1)


AB = {"effect": "direct", "treatment": "arm", "time": "at", "market": None}
AB |= {"drop_missing": None, "aggregate": None}


def by_user(rng, size):
    arms = rng.choice([2, 2, 3])
    log = people(rng, size, arms)
    if rng.random() < 0.5:
        return Case({"log": log.with_columns(y=amounts(rng, size))}, AB, arms=arms)
    log = log.with_columns(won=(rng.random(size) < rng.choice([0.1, 0.4])).astype(int))
    return Case({"log": log}, AB, ("won",), arms)


def with_copy(rng, size):
    log = people(rng, size)
    shown = log["arm"].to_numpy() ^ (rng.random(size) < rng.choice([0.005, 0.03]))
    log = log.with_columns(
        page=np.array(["old_page", "new_page"] if rng.random() < 0.7 else [10, 20])[shown],
        y=amounts(rng, size),
    )
    return Case({"log": log}, AB, never=["page"])


def visits(rng, size):
    users = people(rng, size // 3)
    log = users[rng.integers(len(users), size=size)]
    log = log.with_columns(at=stamps(rng.integers(DAYS * DAY, size=size)), y=amounts(rng, size))
    return Case({"log": log.sort(rng.choice(["at", "user"]))}, AB | {"unit": "user"})


def panel(rng, size):
    weeks, arms = rng.integers(4, 9), rng.choice([2, 3])
    count = max(size // 20, 48)
    stores = pl.DataFrame(
        {
            "store": np.arange(count) + 1,
            "city": np.sort(rng.integers(6, size=count)),
            "age": rng.integers(1, 25, count),
            "arm": rng.permutation(count) % arms,
        }
    )
    period = rng.choice(["week", "at"])
    times = np.arange(weeks) + 1 if period == "week" else stamps(np.arange(weeks) * 7 * DAY)
    log = stores.join(pl.DataFrame({period: times}), how="cross")
    level = np.repeat(rng.normal(500, 60, count), weeks)
    log = log.with_columns(y=(level + rng.normal(0, 30, len(log))).round(2))
    right = AB | {"unit": "store"}
    del right["time"]
    return Case({"log": log}, right, arms=arms)


def _switched(rng, size):
    """Orders in cities, and the blocks that gave them their arms."""
    cities, block = rng.choice([1, 3, 5]), rng.choice([2, 3, 6]) * HOUR
    count = 4 * DAY // block if cities > 1 else 10 * DAY // block
    coins = rng.integers(2, size=(cities, count))
    names = np.array(["Lyon", "Porto", "Graz", "Gent", "Bari"])
    city, at = rng.integers(cities, size=size), np.sort(rng.integers(count * block, size=size))
    log = pl.DataFrame({"city": names[city], "at": stamps(at), "arm": coins[city, at // block]})
    log = log.with_columns(y=amounts(rng, size), device=rng.choice(["ios", "android"], size))
    starts = np.tile(np.arange(count), cities) * block
    schedule = {"market": np.repeat(names[:cities], count), "arm": coins.ravel()}
    schedule = pl.DataFrame(schedule | {"start": stamps(starts), "end": stamps(starts + block)})
    if cities == 1:
        log, schedule = log.drop("city"), schedule.drop("market")
    return log, schedule, AB | {"effect": "global", "market": "city" if cities > 1 else None}


def switchback(rng, size):
    log, _, right = _switched(rng, 2 * size)
    if rng.random() < 0.5:
        log = log.with_columns(user=rng.integers(size, size=2 * size))
    return Case({"log": log}, right | {"unit": None})


def scheduled(rng, size):
    log, schedule, right = _switched(rng, 2 * size)
    right |= {"schedule": "schedule", "treatment": None}
    return Case({"log": log.drop("arm"), "schedule": schedule}, right)


def left_joined(rng, size):
    users = people(rng, size)
    orders = orders_of(rng, users).select(pl.col("buyer").alias("user"), "y", "when")
    right = AB | {"fill_missing": 0, "unit": "user", "aggregate": "sum"}
    if rng.random() < 0.5:
        orders, right = orders.group_by("user").agg(pl.sum("y").round(2)), AB | {"fill_missing": 0}
    return Case({"log": users.join(orders, on="user", how="left", maintain_order="left")}, right)


def typed_events(rng, size):
    views = people(rng, size).with_columns(kind=pl.lit("view"))
    clicks = views.filter(rng.random(size) < 0.3).with_columns(
        pl.col("at") + pl.duration(seconds=40), kind=pl.lit("click")
    )
    right = AB | {"unit": "user", "aggregate": "any", "where": {"kind": "click"}}
    return Case({"log": pl.concat([views, clicks]).sort("at")}, right, outcomes=())


def several_tables(rng, size):
    users = people(rng, size)
    tables = {"log": users, "events": orders_of(rng, users)}
    if rng.random() < 0.3:  # the orders carry the arm too
        arms = users.select("arm", buyer="user")
        tables["events"] = tables["events"].join(arms, on="buyer", maintain_order="left")
    if rng.random() < 0.6:
        signup = stamps(-rng.integers(1, 900, size) * DAY)
        tables["users"] = users.drop("arm", "at").with_columns(signup=signup).sort("user")
        tables["log"] = users.select("user", "arm", "at")
    joining = {"events": "events", "event_key": "buyer", "event_time": "when", "unit": "user"}
    right = AB | joining | {"key": None}
    del right["aggregate"]
    return Case(tables, right)


def requests(rng, size):
    log = people(rng, size).with_row_index("request", 50_000).sort("at")
    log = log.with_columns(user=rng.integers(size // 3, size=size))
    served = log.filter(rng.random(size) < 0.6)
    orders = served.select("request", when=pl.col("at") + pl.duration(seconds=90))
    orders = orders.with_columns(y=amounts(rng, len(orders))).with_row_index("order", 1)
    right = AB | {"events": "events", "key": "request"}
    del right["aggregate"]
    return Case({"log": log, "events": orders}, right)


SHAPES = {
    "a row for each user": by_user,
    "with a copy of the arm": with_copy,
    "users with several visits": visits,
    "a panel of stores": panel,
    "a switchback": switchback,
    "a schedule and its orders": scheduled,
    "left-joined, with blanks": left_joined,
    "views and clicks": typed_events,
    "exposures, orders and users": several_tables,
    "requests and their orders": requests,
}


def write_case(shape, style, seed, folder, size=1200):
    """Write the shape's files into the folder. The case that it gives has their names."""
    rng = np.random.default_rng([seed, [*SHAPES].index(shape), STYLES.index(style)])
    case = SHAPES[shape](rng, size)
    names = _names(rng, style)
    options = LABELS[case.arms]
    labels = options[rng.integers(len(options))]
    id_form, time_form = rng.integers(3), rng.choice(TIME_FORMATS)
    suffix = "parquet" if time_form == "typed" else "csv"
    files = {table: f"{rng.choice(titles)}.{suffix}" for table, titles in TITLES.items()}
    for title, table in case.tables.items():
        table = _dressed(table, labels, id_form, time_form)
        table = table.select(rng.permutation(table.columns))
        if title != "schedule":  # whose columns have the names that a run reads
            table = table.rename(names, strict=False)
        getattr(table, f"write_{suffix}")(Path(folder, files[title]))

    def named(key, value):
        if isinstance(value, dict):
            return {names[column]: label for column, label in value.items()}
        return (files if key in ("events", "schedule") else names).get(value, value)

    right = {key: named(key, value) for key, value in case.right.items()}
    right |= {"log": files["log"], "control": str(labels[0]).lower()}
    renamed = [[names[name] for name in each] for each in (case.outcomes, case.never)]
    return Case(case.tables, right, (*renamed[0],), case.arms, renamed[1])


def _names(rng, style):
    if style == "meaningless":
        return {name: f"col_{n}" for name, n in zip(NAMES, rng.permutation(99), strict=False)}
    if style == "other languages":
        language = rng.integers(5)
        return {name: forms[1].split("|")[language] for name, forms in NAMES.items()}
    spell = [
        lambda name: name.replace(" ", "_"),
        lambda name: name.title(),
        lambda name: name.title().replace(" ", ""),
        lambda name: name.upper().replace(" ", "_"),
    ][rng.integers(4)]
    return {name: spell(str(rng.choice(forms[0].split("|")))) for name, forms in NAMES.items()}


def _dressed(table, labels, id_form, time_form):
    if "arm" in table.columns:
        table = table.with_columns(arm=pl.Series(labels).gather(table["arm"]))
    for name in {"user", "buyer", "store", "request"} & {*table.columns}:
        number = pl.col(name).cast(pl.Int64)
        scrambled = (number * 2_654_435_761 % 2**32).map_elements("{:08x}-u".format, pl.String)
        table = table.with_columns([number, number * 7 + 100_000, scrambled][id_form])
    times = pl.col(pl.Datetime)
    if time_form == "typed":
        return table
    return table.with_columns(
        times.dt.epoch("s") if time_form == "epoch" else times.dt.to_string(time_form)
    )
