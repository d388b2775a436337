"""The keys that a planner's own headers probably stand for. A guess is only ever shown, never used."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from perishopt.instances.keys import all_keys
from perishopt.instances.tables.headers import split_unit
from perishopt.instances.tables.items.base import ITEM_KEYS, reference
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.columns import Column, key_with_word
from perishopt.instances.tables.items.units import time_conversion, time_power, unaccented

_COST = r"(costs?|fee|charge|kosten|couts?|frais|cost[eoi]s?|custos?)"
# Patterns for a header in lower case, without accents or punctuation. The first that fits gives the key.
_HEADERS = {
    "": r"\b(date|datum|fecha|total|value|revenue|turnover|umsatz|on hand|reorder (point|level)|safety|margin)\b",
    "limits.shelf_life": r"shelf ?life|best before|use by|expir|\blife\b|haltbar|\b(mhd|dlc|dluo|tht)\b|duree de vie"
    r"|conservation|vida util|caducidad|validade|scadenza|houdbaar|срок годности|保质期|賞味期限",
    "ordering.lead_time": r"lead ?time|delivery (time|days)|lieferzeit|beschaffungszeit|\bdelai|\bplazo|\bprazo"
    r"|tiempo de entrega|tempo di consegna|levertijd|срок поставки|交货期|提前期",
    "ordering.minimum": r"\bmoq\b|\bmin\w* (de |d )?(order|qty|quantity|commande|pedido|ordine)|mindest\w*menge"
    r"|(pedido|ordine|commande|quantite|cantidad) min|起订量",
    "ordering.pack": r"(case|pack|carton|box) ?(size|qty|quantity|pack)|per (case|pack|carton|box)$|^pack$"
    r"|order multiple|\b(vpe|pcb)\b|gebinde|verpackungseinheit|colisage|por caja|por caixa|per cartone|箱规",
    "ordering.service": r"service ?(level|grad)|(taux|niveau) de service|nivel de servic|livello di servizio",
    "delivery_cost": rf"(delivery|freight|shipping|truck) {_COST}|(liefer|fracht)kosten|{_COST} de (livraison|envio)",
    "costs.order": rf"(order|ordering|set ?up) {_COST}|{_COST} (per|of|de|d|del|di|do|por|par) "
    r"(order|commande|passation|pedido|ordenar|ordin\w+)|bestel\w*kosten|стоимость заказа|订货成本|発注費",
    "costs.holding": rf"holding|carrying|storage {_COST}|lager\w*(kosten|zins|satz)|possession|stockage|almacen\w+"
    r"|manten\w+|armazenagem|voorraadkosten|хранени|持有成本|保管費",
    "costs.backorder": r"back ?order cost|shortage cost|fehlmengenkosten",
    "decay.rate": r"spoil|wast(e|age)|shrink|\bloss|decay|deteriorat|perish|schwund|verderb|verlust|\bpertes?\b"
    r"|demarque|merma|perdida|\bperdas?\b|scarto|derving|потери|损耗|廃棄",
    "costs.purchase": rf"(unit|item|purchase|buy|buying) {_COST}|(purchase|buy|buying|cost|wholesale) price|^{_COST}$"
    rf"|{_COST} (per unit|each|unit\w+)|einkauf|einstand|stuckkosten|^ek\b|achat|compra|acquisto|inkoop|закуп"
    r"|进价|原価",
    "price.value": r"price(?! slope)|\brrp\b|preis|^vk\b|\bprix|precio|\bpvp\b|prezzo|preco|prijs|цена|售价|売価",
    "demand.deviation": r"deviation|\bst(d|dev)\b|sigma|abweichung|ecart type|desviacion",
    "demand.rate": r"demand|\bsales\b|\bsold\b|usage|consum|forecast|absatz|bedarf|nachfrage|verbrauch|\bvent[ea]s\b"
    r"|consomm|domanda|vendite|vendas|afzet|спрос|продажи|销量|需求|需要",
    "volume": r"volum|\bcube\b|\bspace\b|\blit(re|er|ro|ri)s?\b|\bm3\b|\bcbm\b|объ[её]м|体积",
    "supplier": r"supplier|vendor|lieferant|fournisseur|proveedor|fornitore|fornecedor|leverancier|поставщик|供应商",
    "name": r"\b(sku|item|product|article|name|nom|nombre|nome|naam|code|codigo|codice|ref|reference|designation)\b"
    r"|\bart (nr|no)\b|artikel|produ[ikc]?t|articulo|articolo|prodotto|bezeichnung"
    r"|товар|артикул|наименование|商品|品名",
}
_IDENTIFIER = re.compile(
    r"\b(id|no|nr|number|code|sku|ean|upc|gtin|plu|barcode|ref|reference|codigo|codice|артикул)\b|(nummer|nr|code)$"
    r"|^(product|item|article)id$|编码|コード"
)


@dataclass(frozen=True)
class Guess:
    """A formula for a key, and the column that suggests it."""

    key: str
    formula: str
    column: Column
    doubt: str = ""


def _normal(label: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", unaccented(label)))


def is_identifier(label: str) -> bool:
    """Whether a header is like `SKU` or `ProductID`."""
    return _IDENTIFIER.search(_normal(label)) is not None


@lru_cache(maxsize=4096)
def likely_key(label: str) -> str | None:
    """
    >>> likely_key("Best before (days)"), likely_key("Jahresbedarf"), likely_key("Stock value")
    ('limits.shelf_life', 'demand.rate', None)
    """
    texts = _normal(split_unit(label)[0]), _normal(label)
    return next((key for text in texts for key, pattern in _HEADERS.items() if re.search(pattern, text)), None) or None


def guess_formulas(
    columns: Sequence[tuple[Body, Column]], given: Collection[str], unit: str | None, purchase: str = "costs.purchase"
) -> list[Guess]:
    """Formulas, in the time unit `unit`, for the keys that are not `given`. Several columns may fit one key."""
    known = {*all_keys(), *ITEM_KEYS}
    fitting = []
    for body, column in columns:
        key = likely_key(column.label) or key_with_word(column.label, given)
        is_text = key in ("name", "supplier")
        if key in known and key not in given and (is_text or body.holds_numbers(column)):
            fitting += [] if is_identifier(column.label) and not is_text else [(key, body, column)]
    purchase = next((reference(column.label) for key, _, column in fitting if key == "costs.purchase"), purchase)
    return [_guess(str(key), body, column, unit, purchase) for key, body, column in fitting]


def _guess(key: str, body: Body, column: Column, unit: str | None, purchase: str) -> Guess:
    formula, own_unit, doubt = reference(column.label), body.time_unit(column), ""
    if key in ("name", "supplier"):
        return Guess(key, formula, column)
    typed_percent = "%" in body.units(column)
    above_one = any((body.number(cell) or 0) > 1 for cell in body.filled(column))
    percent = typed_percent or bool(re.search(r"%|per ?cent|pct|prozent", column.label.casefold()))
    if not typed_percent and (percent or (key == "ordering.service" and above_one)):
        formula += " / 100"
        doubt = "" if above_one else "Drop the / 100 if these are shares already."
    if key == "costs.holding" and (percent or re.search(r"\b(rate|taux|tasa)\b|satz|zins", _normal(column.label))):
        formula = f"{purchase} * {formula}"
        own_unit, doubt = own_unit or "year", doubt or ("" if own_unit else "Taken as a share of the price a year.")
    if (
        days := re.search(r"\b([1-9]\d*) [^\W\d]", _normal(column.label))
        if own_unit and time_power(key) == -1
        else None
    ):
        formula += f" / {days[1]}"  # as in "Sales, last 28 days"
    if time_power(key) and own_unit is None:
        doubt = f"Check that its unit of time is {f'the {unit}' if unit else 'that of the other keys'}."
    return Guess(key, formula + time_conversion(key, own_unit, unit), column, doubt)
